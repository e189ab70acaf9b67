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
from csemrt_daemon._cli.options import time_ns, warn
from csemrt_daemon._cli.output import progress
from csemrt_daemon._cli.pace import Minutes, Seed, Speed, finite

if TYPE_CHECKING:
    from csemrt.client import Publisher
    from csemrt_daemon._survey.load import Setup


class Socket(StrEnum):
    DEALER = "dealer"
    PUSH = "push"
    PUB = "pub"


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    survey: Annotated[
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
    from csemrt._utc import NS
    from csemrt.client import Publisher
    from csemrt_daemon._simulate.play import paced
    from csemrt_daemon._simulate.scene import not_simulated, scene_of
    from csemrt_daemon._simulate.transmitter import transmitted
    from csemrt_daemon._survey.examples import DEMO
    from csemrt_daemon._survey.load import load_setup
    from csemrt_daemon._survey.partners import publisher_for
    from csemrt_drivers._simulator.simulation import Simulation

    setup = load_setup(survey or DEMO)
    connect = (
        partial(Publisher, to, socket=socket.value) if to else partial(publisher_for, setup.survey)
    )
    if replay:
        if not to and replay.resolve() == setup.data_dir.resolve():
            raise CsemrtError(
                f"the survey's daemon records into {replay} itself: "
                "give another survey file, or --to"
            )
        _replay(replay, setup if survey else None, connect, start, minutes, speed)
        return
    if keys := not_simulated(setup.survey):
        warn(f"the simulator ignores {', '.join(keys)}, so correcting for it will bias the stacks")
    start_ns = time_ns("--start", start) if start else time.time_ns() // NS * NS
    scene = replace(scene_of(setup.survey, start_ns), rate_hz=rate, seed=seed, noise=noise, mt=mt)
    simulation, seconds = Simulation(scene), None if minutes is None else round(minutes * 60)
    with (
        contextlib.suppress(KeyboardInterrupt),
        connect() as publisher,
        progress("Simulating", seconds) as advance,
    ):
        shown = 0
        for record in paced(transmitted(setup, simulation, seconds), start_ns, speed):
            publisher.send(record)
            advance(simulation.seconds - shown)
            shown = simulation.seconds


def _replay(
    data_dir: Path,
    setup: "Setup | None",
    connect: Callable[[], "Publisher"],
    start: str | None,
    minutes: float | None,
    speed: float,
) -> None:
    from csemrt_daemon._files.playback import Playback
    from csemrt_daemon._files.selection import streams
    from csemrt_daemon._store.reader import Store

    clocks = {name: each.clock for name, each in streams(setup.settings).items()} if setup else {}
    start_ns = time_ns("--start", start) if start else None
    with Store.existing(data_dir) as store:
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
