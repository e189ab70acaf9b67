"""Stacks as a table and as a cube. The CSV and NetCDF exports write these same layouts."""

import json
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from csemrt._core.errors import CsemrtError, import_extra
from csemrt._core.records import Pose, Stack
from csemrt._processing.export import ExportOptions, checked_stacks
from csemrt._version import __version__

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

_POSE = ("east_m", "north_m", "depth_m", "azimuth_deg", "dip_deg", "altitude_m")
COLUMNS = (
    *("station", "channel", "start", "freq_hz", "re", "im", "sigma", "amplitude", "phase_deg"),
    *("units", "cleaned", "windows", "flags", "end", "line", "offset_m"),
    *(f"tx_{name}" for name in _POSE),
    *(f"rx_{name}" for name in _POSE),
    *("current", "method", "settings_id", "revision", "current_a"),
)

AXES = "station", "channel", "time", "frequency"
_TIME = {"units": "nanoseconds since 1970-01-01T00:00:00", "calendar": "proleptic_gregorian"}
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


def to_table(stacks: Iterable[Stack], *, cleaned: bool = False) -> "DataFrame":
    """A row for each stack, channel and frequency, with the columns of the CSV export.

    With ``cleaned``, the values are those after MT subtraction, wherever there are any.
    """
    pandas = import_extra("pandas", "formats")
    rows = table_rows(checked_stacks(stacks), ExportOptions(cleaned=cleaned), int, str)
    table = pandas.DataFrame(list(rows), columns=COLUMNS)
    for name in "start", "end":
        table[name] = pandas.to_datetime(table[name], unit="ns", utc=True)
    return table.astype({name: float for name in _PER_STACK if name.endswith(("_m", "_deg"))})


def to_xarray(stacks: Iterable[Stack], *, cleaned: bool = False) -> "Dataset":
    """Stacks on the axes station, channel, time and frequency, as the NetCDF export has them.

    With ``cleaned``, the values are those after MT subtraction, wherever there are any.
    """
    xarray = import_extra("xarray", "formats")
    cube = StackCube(checked_stacks(stacks), ExportOptions(cleaned=cleaned))
    if not cube.count:
        raise CsemrtError("there are no stacks to put in a dataset")
    axes, variables = cube.axes(), {}
    for name, names, attrs, is_text, planes in cube.variables():
        shape = [len(axes[axis][0]) for axis in names]
        values = np.full(shape, "", object) if is_text else np.full(shape, np.nan)
        for at, plane in planes:
            values[at] = plane
        variables[name] = names, values, attrs
    coordinates = {name: (name, *axis) for name, axis in axes.items()}
    dataset: Dataset = xarray.decode_cf(xarray.Dataset(variables, coordinates, cube.attrs()))
    return dataset


def table_rows(
    stacks: Iterable[Stack],
    export: ExportOptions,
    time: Callable[[int], object],
    text: Callable[[str], str],
) -> Iterator[list[object]]:
    """Rows of `COLUMNS`. ``time`` spells each time, and ``text`` whatever users have named."""
    for stack in stacks:
        station, start = text(stack.station), time(stack.start_ns)
        whole = [time(stack.end_ns), text(stack.line or ""), stack.offset_m]
        whole += [*_place(stack.source.pose), *_place(stack.pose), stack.source.basis]
        whole += [stack.method, text(stack.settings_id), stack.revision]
        for name, channel in stack.channels.items():
            tf, sigma, passed, cleaned = export.values(channel)
            flags = " ".join((*channel.flags, *stack.flags))
            own = [channel.units, int(cleaned), channel.windows, text(flags)]
            numbers = [stack.freqs_hz, tf.real, tf.imag, sigma, np.abs(tf)]
            numbers += [np.angle(tf, deg=True), np.abs(stack.source.current_a)]
            for *values, current_a in np.transpose(numbers)[passed].tolist():
                yield [station, text(name), start, *values, *own, *whole, current_a]


def _place(pose: Pose | None) -> list[float | None]:
    return [getattr(pose, name, None) for name in _POSE]


class CubeVariable(NamedTuple):
    """A variable of a `StackCube`. Each of ``planes`` is an index on its first axes, and values."""

    name: str
    axes: tuple[str, ...]
    attrs: dict[str, str]
    is_text: bool
    planes: Iterator[tuple[tuple[int, ...], Any]]


class _Cells:
    """Sparse rows of numbers and words, each with its time: a survey's cube is mostly empty."""

    def __init__(self) -> None:
        self.t_ns, self.numbers = array("q"), array("d")
        self.words: list[tuple[str, ...]] = []

    def table(self) -> Any:
        return np.frombuffer(self.numbers).reshape(len(self.t_ns), -1)


_CellsByName = dict[tuple[str, ...], _Cells]


class StackCube:
    """Stacks gathered on `AXES`, to be given out a plane at a time. ``count`` is of the values."""

    def __init__(self, stacks: Iterable[Stack], export: ExportOptions) -> None:
        self._export, self.count = export, 0
        self._values: _CellsByName = defaultdict(_Cells)
        self._channels: _CellsByName = defaultdict(_Cells)
        self._stacks: _CellsByName = defaultdict(_Cells)
        self._units: dict[tuple[str, ...], str] = {}
        for stack in stacks:
            self._add(stack)
        stations = sorted(station for (station,) in self._stacks)
        self._names = stations, list(dict.fromkeys(name for _, name in self._channels))
        for (station,), cells in self._stacks.items():
            if len(set(cells.t_ns)) < len(cells.t_ns):
                raise CsemrtError(f"two stacks of {station} start at the same time: give only one")
        if self.count:
            self._t_ns = np.unique(np.concatenate([cells.t_ns for cells in self._stacks.values()]))
            freqs = [np.unique(cells.table()[:, 0]) for cells in self._values.values()]
            self._freqs_hz = np.unique(np.concatenate(freqs))

    def axes(self) -> dict[str, tuple[Any, dict[str, str]]]:
        """Each axis's values and attributes."""
        return {
            "station": (np.array(self._names[0], object), {}),
            "channel": (np.array(self._names[1], object), {}),
            "time": (self._t_ns, {"long_name": "start of the stack, UTC", **_TIME}),
            "frequency": (self._freqs_hz, {"units": "Hz"}),
        }

    def attrs(self) -> dict[str, Any]:
        export = self._export
        attrs: dict[str, Any] = {"title": export.name} if export.name else {}
        attrs |= {"source": f"csemrt {__version__}", "time_dependence": "exp(+iwt)"}
        attrs |= {"settings": json.dumps(export.settings)}
        attrs |= {"error_floor": export.error_floor, "min_snr": export.min_snr}
        for key, value in export.settings.get("processing", {}).items():
            if isinstance(value, str | float) or (value and isinstance(value, list)):
                attrs[key] = value
        return attrs | ({"crs": export.crs} if export.crs else {})

    def variables(self) -> Iterator[CubeVariable]:
        for cells, axes, numbers, words in (
            (self._stacks, ("station", "time"), _PER_STACK, _LABELS),
            (self._channels, AXES[:3], _PER_CHANNEL, ("flags",)),
        ):
            for column, (name, meaning) in enumerate(numbers.items()):
                units = _SUFFIX_UNITS.get(name.rpartition("_")[2])
                attrs = {"long_name": meaning} | ({"units": units} if units else {})
                yield CubeVariable(name, axes, attrs, False, self._series(cells, column, False))
            for column, name in enumerate(words):
                yield CubeVariable(name, axes, {}, True, self._series(cells, column, True))
        each_units = ((self._index(key), units) for key, units in self._units.items())
        yield CubeVariable("tf_units", AXES[:2], {}, True, each_units)
        shared = {
            "units": " or ".join(sorted(set(self._units.values()))),
            "coordinates": "tf_units",
        }
        for column, (name, meaning) in enumerate(_PER_VALUE.items(), 1):
            yield CubeVariable(
                name, AXES, {"long_name": meaning, **shared}, False, self._planes(column)
            )

    def _index(self, key: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(names.index(name) for names, name in zip(self._names, key, strict=False))

    def _series(
        self, by_name: _CellsByName, column: int, is_text: bool
    ) -> Iterator[tuple[tuple[int, ...], Any]]:
        for key, cells in by_name.items():
            series = (
                np.full(len(self._t_ns), "", object)
                if is_text
                else np.full(len(self._t_ns), np.nan)
            )
            values = [row[column] for row in cells.words] if is_text else cells.table()[:, column]
            series[np.searchsorted(self._t_ns, cells.t_ns)] = values
            yield self._index(key), series

    def _planes(self, column: int) -> Iterator[tuple[tuple[int, ...], Any]]:
        for key, cells in self._values.items():
            table, plane = cells.table(), np.full((len(self._t_ns), len(self._freqs_hz)), np.nan)
            when = np.searchsorted(self._t_ns, cells.t_ns)
            plane[when, np.searchsorted(self._freqs_hz, table[:, 0])] = table[:, column]
            yield self._index(key), plane

    def _add(self, stack: Stack) -> None:
        numbers = [(stack.end_ns - stack.start_ns) / 1e9, stack.offset_m, stack.revision]
        numbers += [*_place(stack.source.pose), *_place(stack.pose)]
        cells = self._stacks[stack.station,]
        cells.t_ns.append(stack.start_ns)
        cells.numbers.extend(np.nan if number is None else number for number in numbers)
        cells.words.append((stack.line or "", stack.method, stack.settings_id, stack.source.basis))
        for name, channel in stack.channels.items():
            tf, sigma, passed, cleaned = self._export.values(channel)
            self._units[stack.station, name] = channel.units
            cells = self._channels[stack.station, name]
            cells.t_ns.append(stack.start_ns)
            cells.numbers.extend((channel.windows, cleaned))
            cells.words.append((" ".join((*channel.flags, *stack.flags)),))
            rows = np.transpose([stack.freqs_hz, tf.real, tf.imag, sigma])
            rows[~passed, 1:] = np.nan
            cells = self._values[stack.station, name]
            cells.t_ns.extend([stack.start_ns] * len(rows))
            cells.numbers.frombytes(rows.tobytes())
            self.count += int(passed.sum())
