"""``csemrt export``."""

import math
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import time_ns, warn
from csemrt_daemon._cli.output import SurveyFile, progress


class Format(StrEnum):
    CSV = "csv"
    NETCDF = "netcdf"
    CSEMX = "csemx"
    MARE2DEM = "mare2dem"
    MSEED = "mseed"
    RESPONSES = "responses"


def register(app: typer.Typer) -> None:
    app.command()(export)


def export(
    survey: SurveyFile,
    kind: Annotated[Format, typer.Option("--format", case_sensitive=False, help="What to write.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")],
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
    from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL
    from csemrt_daemon._files import exporting
    from csemrt_daemon._files.selection import Selection, station_named
    from csemrt_daemon._navigation.logbook import tow_lines
    from csemrt_daemon._store.reader import Store
    from csemrt_daemon._survey.load import load_setup
    from csemrt_drivers._files import csemx_bundle, mare2dem, netcdf, responses, stack_table
    from csemrt_drivers._files.atomic import new_file

    of_stacks = kind is not Format.MSEED
    of_tfs = of_stacks and kind is not Format.RESPONSES
    for option, given, suits in (
        ("--cleaned", cleaned, of_tfs),
        ("--error-floor", error_floor, of_tfs),
        ("--min-snr", min_snr, of_tfs),
        ("--line-azimuth", line_azimuth is not None, kind is Format.MARE2DEM),
        ("--real-imag", real_imag, kind is Format.MARE2DEM),
        ("--contractor", contractor, kind is Format.CSEMX),
        ("--mseed-version", mseed_version, not of_stacks),
    ):
        if given and not suits:
            raise CsemrtError(f"{option} means nothing to --format {kind}: leave it out")
    if not 0 <= min_snr < math.inf:
        raise CsemrtError("--min-snr must be a number from 0 up")
    if not abs(line_azimuth or 0) <= 360:
        raise CsemrtError("--line-azimuth must be in degrees, within ±360")
    setup = load_setup(survey)
    with Store.existing(setup.data_dir) as store:
        lines = tow_lines(setup.survey, store)
    selection = Selection(
        tuple(dict.fromkeys(station_named(setup.settings, name).name for name in station or ())),
        tuple(map(lines.named, dict.fromkeys(line or ()))),
        BEFORE_ALL if start is None else time_ns("--start", start),
        AFTER_ALL if end is None else time_ns("--end", end),
    )
    choices = replace(
        exporting.describe(setup, warn),
        cleaned=cleaned,
        error_floor=_fraction(error_floor or "0"),
        min_snr=min_snr,
    )
    exporting.check_destination(setup, output)
    parts = csemx_bundle.PARTS if kind is Format.CSEMX else frozenset()
    with (
        Store(setup.data_dir) as store,
        new_file(output, overwrite, parts) as path,
        progress("Exporting", None) as advance,
    ):
        stacks = exporting.chosen_stacks(setup, store, selection, choices, advance)
        match kind:
            case Format.CSV:
                count = stack_table.write_csv(path, stacks, choices)
            case Format.NETCDF:
                count = netcdf.write_netcdf(path, stacks, choices)
            case Format.CSEMX:
                count = csemx_bundle.write_csemx(path, stacks, choices, contractor or "unspecified")
            case Format.MARE2DEM:
                count = mare2dem.write_mare2dem(
                    path, stacks, choices, line_deg=line_azimuth, real_imag=real_imag
                )
            case Format.RESPONSES:
                count = responses.write_responses(path, stacks, choices)
            case Format.MSEED:
                version = mseed_version or 2
                count = exporting.write_miniseed(
                    path, setup, store, selection, version=version, warn=warn, advance=advance
                )
        if not count:
            cut = f"is under --min-snr {min_snr:g}, " if min_snr else ""
            raise CsemrtError(f"nothing to export: every value {cut}is flagged or has no estimate")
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
