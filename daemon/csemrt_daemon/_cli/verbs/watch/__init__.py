"""``csemrt watch``."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from csemrt_daemon._cli.output import AsJson, CredentialsFile, print_json


def register(app: typer.Typer) -> None:
    app.command()(watch)


def watch(
    source: Annotated[
        str,
        typer.Argument(metavar="[SURVEY.toml|URL]", help="A survey file, or a daemon's output."),
    ] = "tcp://127.0.0.1:5602",
    station: Annotated[
        list[str] | None, typer.Option(help="Show only this station. May be repeated.")
    ] = None,
    running: Annotated[
        bool, typer.Option("--running", help="Follow the running stacks, not the stored ones.")
    ] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many stacks.")] = None,
    credentials: CredentialsFile = None,
    as_json: AsJson = False,
) -> None:
    """Show a daemon's stacks and alarms as they come."""
    from csemrt._survey.load import load_survey
    from csemrt.client import Subscriber
    from csemrt_daemon._cli.clients import subscriber_for
    from csemrt_daemon._cli.verbs.watch.table import StackTable

    kinds = ("running" if running else "stack", "status")
    if "://" in source:
        daemon = Subscriber(source, kinds=kinds, stations=station or (), credentials=credentials)
    else:
        daemon = subscriber_for(load_survey(Path(source)).file, kinds, station or ())
    with (
        contextlib.suppress(KeyboardInterrupt),
        daemon,
        contextlib.nullcontext() if as_json else StackTable(source) as board,
    ):
        while count != 0:
            message = daemon.receive(0.5)
            if board:
                board.update(message)
            if message and message.kind != "status":
                count = count and count - 1
                if as_json:
                    print_json(message.body)
