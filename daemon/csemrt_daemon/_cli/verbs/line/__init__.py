"""``csemrt line``."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from csemrt._core.utc import NS, iso
from csemrt_daemon._cli.options import time_ns
from csemrt_daemon._cli.output import AsJson, SurveyPath, print_json, print_table, progress

if TYPE_CHECKING:
    from csemrt_daemon._cli.verbs.line.editing import LineEditor

Name = Annotated[str, typer.Argument(help="The line's name.")]
At = Annotated[str | None, typer.Option(metavar="TIME", help="When, in UTC. Default: now.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Name, start and end tow lines.", no_args_is_help=True)
    for verb in start, end, remove:
        group.command()(verb)
    group.command("list")(list_lines)
    app.add_typer(group, name="line")


def start(
    survey: SurveyPath,
    name: Name,
    at: At = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Its end, if it is already over.")
    ] = None,
) -> None:
    """Start a line. One that is still open ends here."""
    t_ns = _moment(at)
    with _editing(survey) as editor:
        editor.start(name, t_ns, None if until is None else time_ns("--until", until))
    print(f"Line {name} starts at {iso(t_ns)}.")


def end(
    survey: SurveyPath,
    name: Annotated[str | None, typer.Argument(help="Default: the one being towed.")] = None,
    at: At = None,
) -> None:
    """End a line, or move its end."""
    t_ns = _moment(at)
    with _editing(survey) as editor:
        name = editor.end(name, t_ns)
    print(f"Line {name} ends at {iso(t_ns)}.")


def remove(survey: SurveyPath, name: Name) -> None:
    """Forget a line's name and times. Its data stay."""
    with _editing(survey) as editor:
        editor.remove(name)
    print(f"Line {name} is removed.")


def list_lines(survey_path: SurveyPath, as_json: AsJson = False) -> None:
    """List the lines."""
    from csemrt._processing.stored import with_logged_lines
    from csemrt._store.reader import StoreReader
    from csemrt._survey.load import load_survey

    survey = load_survey(survey_path)
    with StoreReader(survey.data_dir) as store:
        lines = [line.spelt() for line in with_logged_lines(survey, store).lines]
    if as_json:
        print_json(lines)
    elif lines:
        rows = ((line["name"], line["start"], line["end"] or "still open") for line in lines)
        print_table(("Line", "Start", "End"), rows)
    else:
        print(f"No line is named yet. To start one: csemrt line start {survey_path} NAME")


def _moment(at: str | None) -> int:
    return time.time_ns() // NS * NS if at is None else time_ns("--at", at)


@contextmanager
def _editing(survey_path: Path) -> Iterator["LineEditor"]:
    from csemrt._store.reader import StoreReader
    from csemrt._survey.load import load_survey
    from csemrt_daemon._cli.verbs.line.editing import LineEditor

    survey = load_survey(survey_path)
    with StoreReader(survey.data_dir) as store:
        editor = LineEditor(survey, store)
        yield editor
        with progress("Relabelling stacks", None) as advance:
            editor.relabel(advance)
