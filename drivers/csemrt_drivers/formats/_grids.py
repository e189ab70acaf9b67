"""Interferometry's NumPy archives: a grid of fields in, a reflection response out."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._core.errors import CsemrtError
from csemrt.interferometry import FieldGrid, Response

FORMAT_VERSION = 1

_GRID = ("x_m", "y_m", "freq_hz", "conductivity_s_m", "fields")
_RESPONSE = (
    *("kx", "ky", "r", "taper", "x_m", "y_m", "r_space"),
    *("freq_hz", "conductivity_s_m", "spacing_m", "stabilisation"),
)


def read_grid(path: Path, conductivity_s_m: float | None = None) -> FieldGrid:
    """Read a FIELDS.npz. A conductivity given here replaces the file's."""
    given = {} if conductivity_s_m is None else {"conductivity_s_m": np.array(conductivity_s_m)}
    try:
        arrays = _load(path, [name for name in _GRID if name not in given]) | given
        x_m, y_m, fields = _real(arrays, "x_m"), _real(arrays, "y_m"), arrays["fields"]
        if fields.dtype.kind != "c":
            raise CsemrtError(f"fields must be complex, to hold the phase, not {fields.dtype}")
        if fields.ndim == 4 and _falls(x_m):
            x_m, fields = x_m[::-1], fields[:, :, ::-1]
        if fields.ndim == 4 and _falls(y_m):
            y_m, fields = y_m[::-1], fields[:, :, :, ::-1]
        return FieldGrid(
            x_m=x_m,
            y_m=y_m,
            freq_hz=_scalar(arrays, "freq_hz"),
            conductivity_s_m=_scalar(arrays, "conductivity_s_m"),
            fields=fields.astype(complex, copy=False),
        )
    except CsemrtError as error:
        raise CsemrtError(f"{path}: {error}") from None


def _load(path: Path, names: list[str]) -> dict[str, NDArray[Any]]:
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise CsemrtError(
                "this is not a whole .npz archive: give a survey file that ends in .toml, or "
                "fields saved by numpy.savez"
            )
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                held = archive.files
                arrays = {name: np.asarray(archive[name]) for name in names if name in held}
        except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise CsemrtError(
                f"the archive is damaged, or holds Python objects ({error})"
            ) from None
    if absent := [name for name in names if name not in arrays]:
        raise CsemrtError(f"it lacks {', '.join(absent)} (it holds {', '.join(held) or 'nothing'})")
    return arrays


def _real(arrays: dict[str, NDArray[Any]], name: str) -> NDArray[np.float64]:
    if arrays[name].dtype.kind not in "iuf":
        raise CsemrtError(f"{name} must hold real numbers, not {arrays[name].dtype}")
    return arrays[name].astype(float).squeeze()  # MATLAB's rows and scalars have two axes


def _scalar(arrays: dict[str, NDArray[Any]], name: str) -> float:
    values = _real(arrays, name)
    if values.ndim:
        raise CsemrtError(f"{name} must be one number, not {values.size}")
    return float(values)


def _falls(offsets: NDArray[np.float64]) -> bool:
    return offsets.ndim == 1 and bool(np.all(np.diff(offsets) < 0))


def write_grid(path: Path, grid: FieldGrid, **extras: float) -> None:
    _save(path, {name: getattr(grid, name) for name in _GRID} | extras)


def write_response(path: Path, response: Response, **extras: float) -> None:
    warnings = np.array([f"{name}: {text}" for name, text in response.warnings.items()], str)
    arrays = {name: getattr(response, name) for name in _RESPONSE}
    _save(path, {**arrays, **response.measures, "warnings": warnings, **extras})


def _save(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as file:  # given a name, NumPy would add .npz to it
        np.savez(file, format_version=FORMAT_VERSION, **arrays)
