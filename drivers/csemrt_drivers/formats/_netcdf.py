"""Writes stacks as NetCDF-4, on the axes station, channel, time and frequency."""

import json
from array import array
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from csemrt._core.errors import import_extra
from csemrt._core.records import Stack
from csemrt._version import __version__
from csemrt_drivers.formats._export import ExportOptions

_TIME = {"units": "nanoseconds since 1970-01-01T00:00:00", "calendar": "proleptic_gregorian"}
_POSE = ("east_m", "north_m", "depth_m", "azimuth_deg", "dip_deg", "altitude_m")
_SUFFIX_UNITS = {"m": "m", "deg": "degree", "s": "s"}
_PER_VALUE = {
    "re": "real part of the transfer function",
    "im": "imaginary part of the transfer function",
    "sigma": "standard error of the real part, and equally of the imaginary part",
}
_PER_CHANNEL = {"windows": "windows used", "cleaned": "1 if MT noise was subtracted"}
_PER_STACK = {
    "length_s": "length of the stack",
    "offset_m": "distance to the antenna, negative when the receiver is ahead of it",
    "revision": "revision of the stack",
    **{f"tx_{name}": f"the antenna's {name.rpartition('_')[0]} at mid-stack" for name in _POSE},
    **{f"rx_{name}": f"the receiver's {name.rpartition('_')[0]} at mid-stack" for name in _POSE},
}
_LABELS = ("line", "method", "settings_id", "current")


class _Cells:
    """Sparse rows of numbers and words, each with its time: a survey's cube is mostly empty."""

    def __init__(self) -> None:
        self.t_ns, self.numbers = array("q"), array("d")
        self.words: list[tuple[str, ...]] = []

    def table(self) -> Any:
        return np.frombuffer(self.numbers).reshape(len(self.t_ns), -1)


class _Cube:
    def __init__(self, stacks: Iterable[Stack], export: ExportOptions) -> None:
        self.values: dict[tuple[str, str], _Cells] = defaultdict(_Cells)
        self.channels: dict[tuple[str, str], _Cells] = defaultdict(_Cells)
        self.stacks: dict[str, _Cells] = defaultdict(_Cells)
        self.units: dict[tuple[str, str], str] = {}
        self.count = 0
        for stack in stacks:
            self._add(stack, export)

    def _add(self, stack: Stack, export: ExportOptions) -> None:
        numbers = [(stack.end_ns - stack.start_ns) / 1e9, stack.offset_m, stack.revision]
        for pose in (stack.source.pose, stack.pose):
            numbers += [getattr(pose, name, None) for name in _POSE]
        cells = self.stacks[stack.station]
        cells.t_ns.append(stack.start_ns)
        cells.numbers.extend(np.nan if number is None else number for number in numbers)
        cells.words.append((stack.line or "", stack.method, stack.settings_id, stack.source.basis))
        for name, channel in stack.channels.items():
            tf, sigma, passed, cleaned = export.values(channel)
            self.units[stack.station, name] = channel.units
            cells = self.channels[stack.station, name]
            cells.t_ns.append(stack.start_ns)
            cells.numbers.extend((channel.windows, cleaned))
            cells.words.append((" ".join((*channel.flags, *stack.flags)),))
            rows = np.transpose([stack.freqs_hz, tf.real, tf.imag, sigma])
            rows[~passed, 1:] = np.nan
            cells = self.values[stack.station, name]
            cells.t_ns.extend([stack.start_ns] * len(rows))
            cells.numbers.frombytes(rows.tobytes())
            self.count += int(passed.sum())


class _NetcdfFile:
    def __init__(self, file: Any, cube: _Cube) -> None:
        self.file, self.cube = file, cube
        self.text = import_extra("h5py", "formats").string_dtype()
        self.stations = sorted(cube.stacks)
        self.channels = list(dict.fromkeys(name for _, name in cube.channels))
        self.t_ns = np.unique(np.concatenate([cells.t_ns for cells in cube.stacks.values()]))
        freqs = [np.unique(cells.table()[:, 0]) for cells in cube.values.values()]
        self.freqs_hz = np.unique(np.concatenate(freqs))

    def write_axes(self) -> None:
        axes: dict[str, tuple[Any, dict[str, str]]] = {
            "station": (np.array(self.stations, self.text), {}),
            "channel": (np.array(self.channels, self.text), {}),
            "time": (self.t_ns, {"long_name": "start of the stack, UTC", **_TIME}),
            "frequency": (self.freqs_hz, {"units": "Hz"}),
        }
        self.file.dimensions = {name: len(values) for name, (values, _) in axes.items()}
        for name, (values, attrs) in axes.items():
            self.file.create_variable(name, (name,), values.dtype, data=values).attrs.update(attrs)

    def _numbers(self, name: str, axes: tuple[str, ...], meaning: str) -> Any:
        sizes = {"time": min(len(self.t_ns), 4096), "frequency": len(self.freqs_hz)}
        chunks = tuple(sizes.get(axis, 1) for axis in axes)
        variable = self.file.create_variable(
            name, axes, "f8", fillvalue=np.nan, chunks=chunks, compression="gzip"
        )
        variable.attrs["long_name"] = meaning
        if units := _SUFFIX_UNITS.get(name.rpartition("_")[2]):
            variable.attrs["units"] = units
        return variable

    def _fill(
        self, cells: _Cells, at: tuple[int, ...], numbers: list[Any], words: list[Any]
    ) -> None:
        when = np.searchsorted(self.t_ns, cells.t_ns)
        for variables, table, blank in (
            (numbers, cells.table(), np.full(len(self.t_ns), np.nan)),
            (words, np.array(cells.words, object), np.full(len(self.t_ns), "", object)),
        ):
            for variable, column in zip(variables, table.T, strict=True):
                blank[when] = column
                variable[at] = blank

    def write_stacks(self) -> None:
        axes = ("station", "time")
        numbers = [self._numbers(name, axes, meaning) for name, meaning in _PER_STACK.items()]
        words = [self.file.create_variable(name, axes, self.text) for name in _LABELS]
        for station, cells in self.cube.stacks.items():
            self._fill(cells, (self.stations.index(station),), numbers, words)

    def write_channels(self) -> None:
        axes = ("station", "channel", "time", "frequency")
        numbers = [self._numbers(name, axes[:3], meaning) for name, meaning in _PER_CHANNEL.items()]
        flags = self.file.create_variable("flags", axes[:3], self.text)
        units = self.file.create_variable("tf_units", axes[:2], self.text)
        values = [self._numbers(name, axes, meaning) for name, meaning in _PER_VALUE.items()]
        for variable in values:
            variable.attrs["units"] = " or ".join(sorted(set(self.cube.units.values())))
            variable.attrs["coordinates"] = "tf_units"
        for (station, channel), cells in self.cube.values.items():
            at = self.stations.index(station), self.channels.index(channel)
            units[at] = self.cube.units[station, channel]
            self._fill(self.cube.channels[station, channel], at, numbers, [flags])
            freqs_hz, *columns = cells.table().T
            where = np.searchsorted(self.t_ns, cells.t_ns), np.searchsorted(self.freqs_hz, freqs_hz)
            plane = np.full((len(self.t_ns), len(self.freqs_hz)), np.nan)
            for variable, column in zip(values, columns, strict=True):
                plane[where] = column
                variable[at] = plane


def write_netcdf(path: Path, stacks: Iterable[Stack], export: ExportOptions) -> int:
    """Returns the number of values. What is missing or cut is NaN."""
    h5netcdf = import_extra("h5netcdf", "formats")
    cube = _Cube(stacks, export)
    if not cube.count:
        return 0
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(
            title=export.name,
            source=f"csemrt {__version__}",
            time_dependence="exp(+iwt)",
            settings=json.dumps(export.settings),
            error_floor=export.error_floor,
            min_snr=export.min_snr,
        )
        for key, value in export.settings.get("processing", {}).items():
            if isinstance(value, str | float) or (value and isinstance(value, list)):
                file.attrs[key] = value
        if export.crs:
            file.attrs["crs"] = export.crs
        writer = _NetcdfFile(file, cube)
        writer.write_axes()
        writer.write_stacks()
        writer.write_channels()
    return cube.count
