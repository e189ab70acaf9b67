"""``csemrt report``."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import time_ns
from csemrt_daemon._cli.output import SurveyPath, progress


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    survey_path: SurveyPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")] = Path(
        "report.html"
    ),
    *,
    line: Annotated[
        str | None, typer.Option(help="The tow line. Default: the last, or else all the data.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="From this time, UTC.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Until this time.")] = None,
    station: Annotated[
        list[str] | None, typer.Option(help="Only this receiver; may be repeated.")
    ] = None,
    channel: Annotated[
        list[str] | None, typer.Option(help="Draw this channel, or E_inline; may be repeated.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an old file.")] = False,
) -> None:
    """Write a tow line's QC report as one self-contained file. The daemon may be running."""
    from csemrt._core.utc import AFTER_ALL
    from csemrt._processing.stored import as_stored
    from csemrt._store.reader import StoreReader
    from csemrt._survey.load import load_survey
    from csemrt_daemon._cli.selection import station_named
    from csemrt_daemon._cli.verbs.export.writing import check_destination
    from csemrt_daemon._web.report import document, sections
    from csemrt_daemon._web.source import PageData, Query
    from csemrt_drivers.formats._write import new_file

    survey = load_survey(survey_path)
    check_destination(survey, output)
    if output.suffix.lower() not in (".html", ".htm"):
        raise CsemrtError(f"{output}: the report is HTML, so name it .html (it prints to PDF)")
    stations = list(dict.fromkeys(station_named(survey.settings, n).name for n in station or ()))
    if unknown := [name for name in stations if name not in survey.settings.by_name]:
        raise CsemrtError(f"{unknown[0]} is not a receiver")
    start_ns = 0 if start is None else time_ns("--start", start)
    end_ns = AFTER_ALL if end is None else time_ns("--end", end)
    if end_ns <= start_ns:
        raise CsemrtError("--end must come after --start")
    with StoreReader.existing(survey.data_dir) as store:
        source = PageData(as_stored(survey, store))
    with closing(source.store), new_file(output, overwrite) as path:
        if line is start is end is None:
            stacked_ns = source.data_time_ns(source.transmitter)
            begun = [each.name for each in source.lines if each.start_ns < stacked_ns]
            line = begun[-1] if begun else None
        if line is not None:
            named = source.lines.named(line)
            start_ns, end_ns = max(start_ns, named.start_ns), min(end_ns, named.end_ns or end_ns)
        span = Query(source.transmitter, line=line, start_ns=start_ns, end_ns=end_ns)
        stations = stations or list(survey.settings.by_name)
        with progress("Reporting", len(stations)) as advance:
            content = sections(source, span, stations, channel or (), advance)
        title = f"{source.name}{f', line {line}' if line else ''}: QC report"
        path.write_text(document(title, content), "utf-8")
    print(f"Wrote the report{f' of line {line}' if line else ''} to {output}.")
