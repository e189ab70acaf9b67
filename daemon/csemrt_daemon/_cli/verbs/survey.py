"""``csemrt init``, ``check`` and ``run``."""

import signal
from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import DEMO, TEMPLATE, warn
from csemrt_daemon._cli.output import SurveyPath


def register(app: typer.Typer) -> None:
    for verb in init, check, run:
        app.command()(verb)


def init(
    survey: SurveyPath,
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


def check(survey_path: SurveyPath) -> None:
    """Check a survey file, and the files that it names."""
    from csemrt._survey.load import load_survey
    from csemrt._tables.text import guessed_line
    from csemrt_daemon._live.links import link_settings, risks_of

    survey = load_survey(survey_path)
    link_settings(survey)
    if survey.file.web:
        survey.file.web.read_token()
    for risk in risks_of(survey):
        warn(risk)
    settings = survey.settings
    if line := guessed_line(survey_path):
        warn(
            f"{survey_path}, line {line}, is not UTF-8 and was read as Windows-1252: if that is "
            "wrong, save it as UTF-8, or begin it with a line such as '# coding: cp1251'"
        )
    channels = sum(len(receiver.channels) for receiver in settings.receivers)
    print(f"{survey_path} is good. Receivers: {len(settings.receivers)}. Channels: {channels}.")


def run(survey_path: SurveyPath) -> None:
    """Run the daemon, until SIGTERM or Ctrl-C."""
    # Until the service can take them, either would kill it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGHUP})
    import asyncio

    from csemrt._survey.load import load_survey
    from csemrt_daemon._service.service import run_service
    from csemrt_daemon._system.logs import configure_logs

    survey = load_survey(survey_path)
    configure_logs()
    asyncio.run(run_service(survey))
