"""``csemrt init``, ``check`` and ``run``."""

import signal
from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import warn
from csemrt_daemon._cli.output import SurveyFile
from csemrt_daemon._survey.examples import DEMO, TEMPLATE


def register(app: typer.Typer) -> None:
    for verb in init, check, run:
        app.command()(verb)


def init(
    survey: SurveyFile,
    demo: Annotated[
        bool, typer.Option("--demo", help="Write the survey that `csemrt simulate` acts out.")
    ] = False,
) -> None:
    """Write a commented survey file to start from."""
    text = (DEMO if demo else TEMPLATE).read_text("utf-8")
    survey.parent.mkdir(parents=True, exist_ok=True)
    try:
        with survey.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise CsemrtError(f"{survey} exists already: choose another name, or remove it") from None
    print(f"Wrote {survey}. Edit it, then run: csemrt check {survey}")


def check(survey: SurveyFile) -> None:
    """Check a survey file, and the files that it names."""
    from csemrt_daemon._survey.load import load_setup
    from csemrt_daemon._survey.plans import plans_of, risks_of
    from csemrt_drivers._files.text import guessed_line

    setup = load_setup(survey)
    plans_of(setup)
    if setup.survey.web:
        setup.survey.web.read_token()
    for risk in risks_of(setup):
        warn(risk)
    settings = setup.settings
    if line := guessed_line(survey):
        warn(
            f"{survey}, line {line}, is not UTF-8 and was read as Windows-1252: if that is wrong, "
            "save it as UTF-8, or begin it with a line such as '# coding: cp1251'"
        )
    channels = sum(len(receiver.channels) for receiver in settings.receivers)
    print(f"{survey} is good. Receivers: {len(settings.receivers)}. Channels: {channels}.")


def run(survey: SurveyFile) -> None:
    """Run the daemon, until SIGTERM or Ctrl-C."""
    # Until the service can take them, either would kill it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGHUP})
    import asyncio

    from csemrt_daemon._service.logs import configure_logs
    from csemrt_daemon._service.service import run_service
    from csemrt_daemon._survey.load import load_setup

    setup = load_setup(survey)
    configure_logs()
    asyncio.run(run_service(setup))
