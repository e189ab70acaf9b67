"""``csemrt import``."""

import math
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from csemrt import CsemrtError
from csemrt._tables.times import DateOrder
from csemrt_daemon._cli.options import time_ns, warn
from csemrt_daemon._cli.output import AsJson, SurveyPath, print_json, print_table, progress

if TYPE_CHECKING:
    from csemrt_daemon._cli.verbs.import_.importer import ImportSummary


class ImportFormat(StrEnum):
    TEXT = "text"
    CSV = "csv"
    MSEED = "mseed"
    SCRIPPS = "scripps"
    SUESI = "suesi"
    NAVIGATION = "navigation"
    NMEA = "nmea"


def register(app: typer.Typer) -> None:
    app.command("import")(import_files)


def import_files(
    survey_path: SurveyPath,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The recordings.")],
    *,
    station: Annotated[
        str | None, typer.Option(help="Whose they are, unless each file or its name says so.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The first sample's time, if a file lacks it."),
    ] = None,
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="The sample rate.")] = None,
    channels: Annotated[
        str, typer.Option(help="Columns in order (Ex,-,Ey), or by title (Ex=ch1,Ey=ch3).")
    ] = "",
    date_order: Annotated[DateOrder | None, typer.Option(help="What 01/03/2026 means.")] = None,
    sync: Annotated[
        list[str] | None,
        typer.Option(metavar="COUNTER=TIME", help="Dates a SUESI log: one for each synced span."),
    ] = None,
    kind: Annotated[
        ImportFormat | None,
        typer.Option("--format", help="If it is not to be told from the contents."),
    ] = None,
    keep_stored: Annotated[
        bool, typer.Option("--keep-stored", help="Where the store differs, add only what it lacks.")
    ] = False,
    replace_navigation: Annotated[
        bool, typer.Option("--replace-navigation", help="Supersede stored fixes of the same times.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Put recordings or navigation into the store: all of them, or on any error none."""
    from csemrt._store.staging import staging
    from csemrt._survey.load import load_survey
    from csemrt_daemon._cli.verbs.import_.importer import Importer
    from csemrt_daemon._cli.verbs.import_.readers import FileImporter, ImportOptions, take_logs
    from csemrt_drivers._nmea.feeds import is_nmea
    from csemrt_drivers.formats._write import new_file

    if rate is not None and not 0 < rate < math.inf:
        raise CsemrtError("--rate must be above zero")
    hints = ImportOptions(
        station=station,
        format=kind and (ImportFormat.TEXT if kind is ImportFormat.CSV else kind).value,
        channels=channels,
        start_ns=None if start is None else time_ns("--start", start, date_order),
        rate_hz=rate,
        order=date_order,
        syncs=[_sync(text, date_order) for text in sync or ()],
    )
    survey = load_survey(survey_path)
    notes: list[str] = []
    for path in files:
        if path.exists() and not path.is_file():
            raise CsemrtError(f"{path} is not a plain file: name the files themselves")
    size = sum(path.stat().st_size for path in files)
    with progress("Importing", size) as advance, staging(survey.data_dir) as staged:
        importer = Importer(survey, staged, keep_stored, replace_navigation)
        reading = FileImporter(importer, hints, notes.append, advance)
        logs = [path for path in files if (kind is ImportFormat.NMEA if kind else is_nmea(path))]
        outcomes = [each for path in files if path not in logs for each in reading.take(path)]
        if logs:
            outcomes += take_logs(importer, logs, hints, notes.append)
            advance(sum(path.stat().st_size for path in logs))
        notes += importer.warnings_for(outcomes)
    for path, text in reading.snapshots.items():
        if not path.exists() or path.read_text() != text:
            path.parent.mkdir(exist_ok=True)
            with new_file(path, overwrite=True) as scratch:
                scratch.write_text(text)
    for note in dict.fromkeys(notes):
        warn(note)
    if as_json:
        print_json(
            {
                "files": [asdict(each) | {"file": str(each.file)} for each in outcomes],
                "raw_file": staged.sealed and str(staged.sealed),
                "snapshots": list(map(str, reading.snapshots)),
                "warnings": list(dict.fromkeys(notes)),
            }
        )
    else:
        _report(outcomes, staged.sealed, list(reading.snapshots))


def _sync(text: str, order: DateOrder | None) -> tuple[int, int] | None:
    if text == "skip":
        return None
    counter, _, moment = text.removeprefix("S=").partition("=")
    if not (counter.strip().isdecimal() and len(counter) < 12 and moment):
        raise CsemrtError(f"--sync {text!r} must be like 1520=2026-03-01T06:00:00Z, or skip")
    return int(counter), time_ns("--sync", moment, order)


def _report(outcomes: list["ImportSummary"], sealed: Path | None, snapshots: list[Path]) -> None:
    from csemrt._core.utc import iso

    print_table(
        ["file", "station", "holds", "from", "to", "new", "already stored"],
        [
            [
                *(each.file, each.station),
                f"{' '.join(each.channels)} at {each.rate_hz:g} Hz" if each.rate_hz else "fixes",
                *(iso(each.start_ns), iso(each.end_ns), each.new, each.already_stored),
            ]
            for each in outcomes
        ],
    )
    for path in snapshots:
        print(f"The median snapshot is {path}: name it as [transmitter] snapshot to use it.")
    if sealed:
        print(f"The samples are in {sealed}.")
    changed = any(each.new for each in outcomes)
    print(
        "Run csemrt process to bring the stacks up to date, unless a daemon is running."
        if changed
        else "Nothing was new."
    )
