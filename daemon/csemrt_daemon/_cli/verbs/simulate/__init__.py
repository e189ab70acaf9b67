"""``csemrt simulate``."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import Minutes, Seed, Speed, finite, time_ns, warn
from csemrt_daemon._cli.output import progress

if TYPE_CHECKING:
    from csemrt._survey.load import Survey
    from csemrt.client import Publisher


class Socket(StrEnum):
    DEALER = "dealer"
    PUSH = "push"
    PUB = "pub"


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    survey_path: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SURVEY.toml]",
            help="The survey to act out. Default: the one that `csemrt init --demo` writes.",
        ),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(metavar="URL", help="tcp:// or mqtt://. Default: the survey's first input."),
    ] = None,
    socket: Annotated[
        Socket, typer.Option(help="With --to tcp://, the partner of router, pull or sub.")
    ] = Socket.DEALER,
    minutes: Minutes = None,
    speed: Speed = 1.0,
    seed: Seed = 0,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="UTC of the first sample. Default: now.")
    ] = None,
    rate: Annotated[
        float, typer.Option(min=1, max=10_000, callback=finite, help="Samples a second.")
    ] = 62.5,
    noise: Annotated[
        float, typer.Option(min=0, callback=finite, help="Scales instrument noise and spikes.")
    ] = 1.0,
    mt: Annotated[float, typer.Option(min=0, callback=finite, help="Scales the MT field.")] = 1.0,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="DATA_DIR", help="Play this store, from --start on, as it was dated."),
    ] = None,
) -> None:
    """Send a seeded, simulated tow to a daemon, or play a store back to it."""
    from csemrt._core.utc import NS
    from csemrt._survey.load import load_survey
    from csemrt.client import Publisher
    from csemrt_daemon._cli.clients import publisher_for
    from csemrt_daemon._cli.options import DEMO
    from csemrt_daemon._cli.verbs.simulate.playback import paced
    from csemrt_daemon._cli.verbs.simulate.scene import not_simulated, scene_of, transmitted
    from csemrt_drivers._simulator.simulation import Simulation

    survey = load_survey(survey_path or DEMO)
    connect = (
        partial(Publisher, to, socket=socket.value) if to else partial(publisher_for, survey.file)
    )
    if replay:
        if not to and replay.resolve() == survey.data_dir.resolve():
            raise CsemrtError(
                f"the survey's daemon records into {replay} itself: "
                "give another survey file, or --to"
            )
        _replay(replay, survey if survey_path else None, connect, start, minutes, speed)
        return
    if keys := not_simulated(survey.file):
        warn(f"the simulator ignores {', '.join(keys)}, so correcting for it will bias the stacks")
    start_ns = time_ns("--start", start) if start else time.time_ns() // NS * NS
    scene = replace(scene_of(survey.file, start_ns), rate_hz=rate, seed=seed, noise=noise, mt=mt)
    simulation, seconds = Simulation(scene), None if minutes is None else round(minutes * 60)
    with (
        contextlib.suppress(KeyboardInterrupt),
        connect() as publisher,
        progress("Simulating", seconds) as advance,
    ):
        shown = 0
        for record in paced(transmitted(survey, simulation, seconds), start_ns, speed):
            publisher.send(record)
            advance(simulation.seconds - shown)
            shown = simulation.seconds


def _replay(
    data_dir: Path,
    survey: "Survey | None",
    connect: Callable[[], "Publisher"],
    start: str | None,
    minutes: float | None,
    speed: float,
) -> None:
    from csemrt._store.reader import StoreReader
    from csemrt_daemon._cli.selection import streams
    from csemrt_daemon._cli.verbs.simulate.playback import Playback

    clocks = {name: each.clock for name, each in streams(survey.settings).items()} if survey else {}
    start_ns = time_ns("--start", start) if start else None
    with StoreReader.existing(data_dir) as store:
        playback = Playback(store, clocks, start_ns, None if minutes is None else minutes * 60)
        with (
            contextlib.suppress(KeyboardInterrupt),
            connect() as publisher,
            progress("Playing", playback.end_ns - playback.start_ns) as advance,
        ):
            shown_ns = playback.start_ns
            for t_ns, record in playback.play(speed):
                publisher.send(record)
                if t_ns > shown_ns:
                    advance(t_ns - shown_ns)
                    shown_ns = t_ns
