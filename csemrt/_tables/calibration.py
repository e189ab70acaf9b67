"""Reads a sensor's calibration table, and a snapshot of the transmitter's current."""

import cmath
import math
import re
from pathlib import Path

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.errors import CsemrtError
from csemrt._core.settings import Calibration
from csemrt._tables.table import Row, open_table
from csemrt._tables.text import read_text

_COLUMNS = {
    "freq_hz": ("frequency_hz", "frequency", "freq", "f"),
    "amplitude": ("amp", "gain", "magnitude"),
    "phase_deg": ("phase_degrees",),
    "phase_rad": ("phase_radians",),
}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_QUANTITY = r"([muµμnp]?)([VT])"
_EXAMPLES = "V/V, or for a magnetic sensor V/T or mV/nT"

_SNAPSHOT_COLUMNS = {
    "time_s": ("time", "t", "t_s", "seconds"),
    "current_a": ("current", "i", "amperes", "amps"),
}


def read_calibration(path: Path, kind: str) -> Calibration:
    """Read the response of an ``electric`` or ``magnetic`` channel."""
    text = read_text(path)
    factor = _unit_factor(path, _declared(text, "units"), kind)
    sign = {"lead": 1, "lag": -1}.get(_declared(text, "phase").casefold())
    if sign is None:
        raise CsemrtError(
            f"{path}: declare the phase's sign in a line '# phase: lead' or '# phase: lag' "
            "(a delay is negative in lead, positive in lag)"
        )
    with open_table(path, _COLUMNS, required=["freq_hz", "amplitude"]) as table:
        phases = {"phase_deg", "phase_rad"}.intersection(table.columns)
        if len(phases) != 1:
            raise CsemrtError(f"{path}: name the phase's column either phase_deg or phase_rad")
        column = phases.pop()
        to_rad = sign * (math.pi / 180 if column == "phase_deg" else 1)
        response: dict[float, complex] = {}
        for row in table:
            freq_hz = _positive(row, "freq_hz")
            value = cmath.rect(factor * _positive(row, "amplitude"), to_rad * row.number(column))
            if response.setdefault(freq_hz, value) != value:
                raise row.error(f"{freq_hz:g} Hz is given twice, with different values")
    if not response:
        raise CsemrtError(f"{path}: the table has no rows")
    freqs_hz = tuple(sorted(response))
    return Calibration(freqs_hz, tuple(response[f] for f in freqs_hz))


def _declared(text: str, key: str) -> str:
    found = re.search(rf"""(?im)^["\s]*#\s*{key}\s*[:=]\s*([^,;\t"\n]*)""", text)
    return "".join(found[1].split()) if found else ""


def _positive(row: Row, column: str) -> float:
    if (value := row.number(column)) <= 0:
        raise row.bad_cell(column, "must be above zero")
    return value


def _unit_factor(path: Path, units: str, kind: str) -> float:
    """What turns an amplitude into volts or tesla, for each volt or tesla."""
    if not units:
        raise CsemrtError(
            f"{path}: declare the amplitude's units in a line '# units: ' {_EXAMPLES}"
        )
    match = re.fullmatch(f"{_QUANTITY}/{_QUANTITY}", units.replace("v", "V").replace("t", "T"))
    allowed = ("VV",) if kind == "electric" else ("VV", "VT", "TT")
    if not match or match[2] + match[4] not in allowed:
        raise CsemrtError(f"{path}: the units {units!r} suit no {kind} channel; use {_EXAMPLES}")
    return _PREFIXES[match[1]] / _PREFIXES[match[3]]


def read_snapshot(path: Path) -> tuple[Real, Real]:
    """Read a snapshot's times and currents."""
    with open_table(
        path, _SNAPSHOT_COLUMNS, required=list(_SNAPSHOT_COLUMNS), unnamed=list(_SNAPSHOT_COLUMNS)
    ) as table:
        rows = [[row.number(name) for name in _SNAPSHOT_COLUMNS] for row in table]
    t_s, current_a = np.array(rows).reshape(-1, 2).T
    return t_s, current_a
