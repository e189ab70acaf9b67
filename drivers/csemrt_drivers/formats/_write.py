"""Writes stacks in any of the formats, whole or not at all, and over another file only if asked."""

import math
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from csemrt._core.errors import CsemrtError, as_path, import_extra
from csemrt._core.records import Block, Stack
from csemrt._processing.export import ExportOptions, checked_stacks, export_options
from csemrt._processing.tabular import StackCube
from csemrt._survey.load import Survey, as_survey
from csemrt._wire.inbound import checked_block
from csemrt_drivers.formats._csemx import PARTS, write_csemx
from csemrt_drivers.formats._csv import write_csv, write_responses
from csemrt_drivers.formats._mare2dem import write_mare2dem
from csemrt_drivers.formats._miniseed import pack_miniseed, seed_codes

_NEEDING_A_SURVEY = ("csemx", "mare2dem")
_HOW = "overwrite=True"


def write_stacks(
    path: str | PathLike[str],
    stacks: Iterable[Stack],
    format: str,  # noqa: A002
    *,
    survey: Survey | str | PathLike[str] | None = None,
    cleaned: bool = False,
    error_floor: float = 0.0,
    min_snr: float = 0.0,
    overwrite: bool = False,
) -> int:
    """Write stacks as ``csemrt export`` does, and return the number of values.

    ``format`` is ``csv``, ``netcdf``, ``responses``, ``csemx`` or ``mare2dem``. The last two need
    the ``survey``, for the channels' directions. ``error_floor`` is a fraction of the amplitude.
    Whatever is left out is named in a warning.
    """
    if format in _NEEDING_A_SURVEY and survey is None:
        raise CsemrtError(f"{format} needs the channels' directions: give survey")
    are_numbers = all(isinstance(n, int | float | np.number) for n in (error_floor, min_snr))
    if not (are_numbers and 0 <= error_floor < 1 and 0 <= min_snr < math.inf):
        raise CsemrtError("error_floor must be a fraction under 1, and min_snr a number from 0 up")
    options = export_options(as_survey(survey), warnings.warn) if survey else ExportOptions()
    options = replace(options, cleaned=cleaned, error_floor=error_floor, min_snr=min_snr)
    with new_file(
        as_path(path), overwrite, PARTS if format == "csemx" else frozenset(), _HOW
    ) as scratch:
        if not (count := write_as(format, scratch, checked_stacks(stacks), options)):
            raise CsemrtError("nothing to write: there is no stack, or every value is left out")
    return count


def write_as(kind: str, path: Path, stacks: Iterable[Stack], options: ExportOptions) -> int:
    """Returns the number of values."""
    match kind:
        case "csv":
            return write_csv(path, stacks, options)
        case "netcdf":
            return write_netcdf(path, stacks, options)
        case "responses":
            return write_responses(path, stacks, options)
        case "csemx":
            return write_csemx(path, stacks, options, options.contractor)
        case "mare2dem":
            line_deg, real_imag = options.line_azimuth_deg, options.real_imag
            return write_mare2dem(path, stacks, options, line_deg=line_deg, real_imag=real_imag)
    raise CsemrtError(f"no format {kind!r}: there are csv, netcdf, responses, csemx and mare2dem")


def write_netcdf(path: Path, stacks: Iterable[Stack], export: ExportOptions) -> int:
    """Write NetCDF-4, and return the number of values. What is missing or cut is NaN."""
    h5netcdf, text = (
        import_extra("h5netcdf", "formats"),
        import_extra("h5py", "formats").string_dtype(),
    )
    cube = StackCube(stacks, export)
    if not cube.count:
        return 0
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(cube.attrs())
        axes = cube.axes()
        file.dimensions = {name: len(values) for name, (values, _) in axes.items()}
        for name, (values, attrs) in axes.items():
            data = values.astype(text) if values.dtype == object else values
            file.create_variable(name, (name,), data.dtype, data=data).attrs.update(attrs)
        sizes = {"time": min(len(axes["time"][0]), 4096), "frequency": len(axes["frequency"][0])}
        for name, names, attrs, is_text, planes in cube.variables():
            chunks = tuple(sizes.get(axis, 1) for axis in names)
            packing = {"fillvalue": np.nan, "chunks": chunks, "compression": "gzip"}
            variable = file.create_variable(
                name, names, text if is_text else "f8", **({} if is_text else packing)
            )
            variable.attrs.update(attrs)
            for at, plane in planes:
                variable[at] = plane
    return cube.count


def write_samples(
    path: str | PathLike[str], blocks: Iterable[Block], *, version: int = 2, overwrite: bool = False
) -> int:
    """Write blocks exactly, as miniSEED 2 or 3, and return the number of samples.

    Names that are too long for the format are shortened, with a warning.
    """
    if version not in (2, 3):
        raise CsemrtError(f"the version of miniSEED is 2 or 3, not {version!r}")
    by_station: dict[str, list[Block]] = {}
    for block in map(checked_block, [blocks] if isinstance(blocks, Block) else blocks):
        by_station.setdefault(block.station, []).append(block)
    if not by_station:
        raise CsemrtError("nothing to write: there is no block")
    station_codes = seed_codes(list(by_station), 5)
    with new_file(as_path(path), overwrite, how=_HOW) as scratch, scratch.open("wb") as file:
        for name, own in by_station.items():
            codes = seed_codes(list(dict.fromkeys(c for block in own for c in block.channels)), 3)
            file.writelines(pack_miniseed(own, station_codes[name], codes, version))
            for long, code in ({name: station_codes[name]} | codes).items():
                if long != code:
                    warnings.warn(f"{long} is shortened to {code}, to fit miniSEED", stacklevel=2)
    return sum(block.data.size for own in by_station.values() for block in own)


def _check(path: Path, overwrite: bool, parts: frozenset[str], how: str) -> None:
    if not path.parent.is_dir():
        raise CsemrtError(f"there is no folder {path.parent} to write {path.name} in")
    if path.is_dir():
        held = {item.name for item in path.iterdir()}
        if not parts or not held <= parts:
            raise CsemrtError(f"{path} is a folder that holds other things: give a new name")
        if not held:
            return
    elif path.exists() and not path.is_file():
        raise CsemrtError(f"{path} is not a plain file: give a new name")
    if path.exists() and not overwrite:
        raise CsemrtError(f"{path} exists already: give {how} to replace it")


@contextmanager
def new_file(
    path: Path, overwrite: bool, parts: frozenset[str] = frozenset(), how: str = "--overwrite"
) -> Iterator[Path]:
    """Yield a scratch path to write, and move it to ``path`` if no error is raised.

    To write a folder, name the ``parts`` that it may hold: one that holds more is never replaced.
    ``how`` is what the user must give to overwrite.
    """
    path = path.resolve() if path.is_symlink() or not path.name else path
    _check(path, overwrite, parts, how)
    with tempfile.TemporaryDirectory(prefix=".csemrt-", dir=path.parent) as folder:
        scratch = Path(folder, path.name)
        try:
            yield scratch
        except OSError as error:  # a full disk, say, which names no file
            if error.strerror and not error.filename:
                error.filename = str(path)
            raise
        for written in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with written.open("r+b") as file:
                os.fsync(file.fileno())
        _check(path, overwrite, parts, how)  # again, as writing may have taken minutes
        if path.exists() and (path.is_dir() or scratch.is_dir()):
            path.rename(Path(folder, f"{path.name}.old"))
        scratch.replace(path)
