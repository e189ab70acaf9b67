"""``csemrt export``."""

import math
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import time_ns, warn
from csemrt_daemon._cli.output import SurveyPath, progress


class ExportFormat(StrEnum):
    CSV = "csv"
    NETCDF = "netcdf"
    CSEMX = "csemx"
    MARE2DEM = "mare2dem"
    MSEED = "mseed"
    RESPONSES = "responses"


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    survey_path: SurveyPath,
    kind: Annotated[
        ExportFormat, typer.Option("--format", case_sensitive=False, help="What to write.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The file to write, or - for standard output.")
    ],
    *,
    station: Annotated[
        list[str] | None, typer.Option(help="Only this station; may be repeated.")
    ] = None,
    line: Annotated[
        list[str] | None, typer.Option(help="Only this tow line; may be repeated.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="From this time, UTC.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Until this time.")] = None,
    cleaned: Annotated[
        bool, typer.Option("--cleaned/--raw", help="Values after MT subtraction, or before.")
    ] = False,
    error_floor: Annotated[
        str | None, typer.Option(metavar="4%", help="The least error, as a part of the amplitude.")
    ] = None,
    min_snr: Annotated[
        float, typer.Option(help="Leave out amplitudes under this many times their error.")
    ] = 0.0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an old file.")] = False,
    line_azimuth: Annotated[
        float | None, typer.Option(help="mare2dem: where y points, if not along the tow.")
    ] = None,
    real_imag: Annotated[
        bool, typer.Option("--real-imag", help="mare2dem: in place of log amplitude and phase.")
    ] = False,
    contractor: Annotated[str | None, typer.Option(help="csemx: who acquired the data.")] = None,
    mseed_version: Annotated[
        int | None, typer.Option(min=2, max=3, help="mseed: 2, the default, or 3.")
    ] = None,
) -> None:
    """Write stacks, or raw samples, to a file. The daemon may be running."""
    from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
    from csemrt._processing.export import export_options
    from csemrt._processing.stored import as_stored
    from csemrt._store.reader import StoreReader
    from csemrt._survey.load import load_survey
    from csemrt_daemon._cli.selection import Selection, station_named
    from csemrt_daemon._cli.verbs.export.writing import (
        check_destination,
        chosen_stacks,
        to_standard_output,
        write_miniseed,
    )
    from csemrt_drivers.formats._csemx import PARTS
    from csemrt_drivers.formats._write import new_file, write_as

    of_stacks = kind is not ExportFormat.MSEED
    of_tfs = of_stacks and kind is not ExportFormat.RESPONSES
    for option, given, suits in (
        ("--cleaned", cleaned, of_tfs),
        ("--error-floor", error_floor, of_tfs),
        ("--min-snr", min_snr, of_tfs),
        ("--line-azimuth", line_azimuth is not None, kind is ExportFormat.MARE2DEM),
        ("--real-imag", real_imag, kind is ExportFormat.MARE2DEM),
        ("--contractor", contractor, kind is ExportFormat.CSEMX),
        ("--mseed-version", mseed_version, not of_stacks),
    ):
        if given and not suits:
            raise CsemrtError(f"{option} means nothing to --format {kind}: leave it out")
    if not 0 <= min_snr < math.inf:
        raise CsemrtError("--min-snr must be a number from 0 up")
    if not abs(line_azimuth or 0) <= 360:
        raise CsemrtError("--line-azimuth must be in degrees, within ±360")
    survey = load_survey(survey_path)
    with StoreReader.existing(survey.data_dir) as store:
        survey = as_stored(survey, store)
    selection = Selection(
        tuple(dict.fromkeys(station_named(survey.settings, name).name for name in station or ())),
        tuple(map(survey.lines.named, dict.fromkeys(line or ()))),
        BEFORE_ALL if start is None else time_ns("--start", start),
        AFTER_ALL if end is None else time_ns("--end", end),
    )
    choices = replace(
        export_options(survey, warn),
        cleaned=cleaned,
        error_floor=_fraction(error_floor or "0"),
        min_snr=min_snr,
        contractor=contractor or "unspecified",
        line_azimuth_deg=line_azimuth,
        real_imag=real_imag,
    )
    is_piped = str(output) == "-"
    check_destination(survey, output)
    parts = PARTS if kind is ExportFormat.CSEMX else frozenset()
    with (
        StoreReader(survey.data_dir) as store,
        to_standard_output(kind) if is_piped else new_file(output, overwrite, parts) as path,
        progress("Exporting", None) as advance,
    ):
        if of_stacks:
            stacks = chosen_stacks(survey, store, selection, choices, advance)
            count = write_as(kind, path, stacks, choices)
        else:
            version = mseed_version or 2
            count = write_miniseed(
                path, survey, store, selection, version=version, warn=warn, advance=advance
            )
        if not count:
            cut = f"is under --min-snr {min_snr:g}, " if min_snr else ""
            raise CsemrtError(f"nothing to export: every value {cut}is flagged or has no estimate")
    if not is_piped:
        print(f"Wrote {count} {'values' if of_stacks else 'samples'} to {output}.")


def _fraction(text: str) -> float:
    """Read ``4%`` or ``0.04``. A bare ``4`` is refused: it would pass for 400 %."""
    number = text.strip().removesuffix("%")
    try:
        value = float(number.replace(",", ".")) / (100 if number != text.strip() else 1)
    except ValueError:
        value = math.nan
    if not 0 <= value < 1:
        raise CsemrtError(f"--error-floor {text!r} must be under 100%: write 4% or 0.04")
    return value
