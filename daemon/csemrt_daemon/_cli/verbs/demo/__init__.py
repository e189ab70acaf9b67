"""``csemrt demo``."""

import contextlib
import signal
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from csemrt_daemon._cli.options import Minutes, Seed, Speed
from csemrt_daemon._cli.output import AsJson


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    minutes: Minutes = None,
    speed: Speed = 60.0,
    seed: Seed = 0,
    keep: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep the survey file and its data in this folder."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Watch a simulated tow through the real daemon, with no set-up."""
    from csemrt_daemon._cli.clients import url_of
    from csemrt_daemon._cli.verbs.demo.running import Demo, DemoPrinter

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="csemrt-demo-") as scratch:
        show = Demo(keep or Path(scratch), seed)
        survey = show.survey.file
        assert survey.web and survey.mt
        commentary = DemoPrinter(show.simulation, survey.mt.references, as_json, survey.web.url)
        output = url_of(survey.outputs[0])
        with contextlib.suppress(KeyboardInterrupt), show.running() as subscriber:
            pace = f"{speed:g} times real time" if speed else "full speed"
            commentary.say(f"A simulated tow, at {pace}. Ctrl-C stops it.")
            commentary.say(f"The monitor is at {survey.web.url}", "bold")
            commentary.say(f"In another terminal: csemrt watch {output}")
            show.play(subscriber, minutes, speed, commentary.show)
        commentary.conclude()
        if keep:
            commentary.say(f"Next: csemrt export {show.survey.path} --format csv -o stacks.csv")
            commentary.say(f"Or:   csemrt report {show.survey.path} -o report.html")
