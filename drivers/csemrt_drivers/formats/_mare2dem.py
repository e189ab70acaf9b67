"""Writes stacks as MARE2DEM data (EMData_2.2).

The frame is the line's: y along the tow, x along strike (90° to the left of it) and z down, from
the first position of the antenna. Phase is written as lag, MARE2DEM's default, and declared.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csemrt._core.records import ChannelStack, Pose, Stack
from csemrt._core.settings import Sensor
from csemrt._core.utc import iso
from csemrt._navigation.rotation import RotationInput, rotate
from csemrt._processing.export import ExportOptions, LocatedStack, SensorMount, unfit_flags
from csemrt._version import __version__

_X, _Y, _Z = range(3)
_FIELD_CODE = {"electric": 0, "magnetic": 10}
# A track shorter than this says less about the line's direction than the antenna's heading does.
_SHORTEST_TRACK_M = 100.0
_FAR_OFF_LINE_M = 500.0


@dataclass(frozen=True, slots=True)
class _Frame:
    """MARE2DEM's frame on the map: its origin, and the azimuth of y."""

    east_m: float
    north_m: float
    line_deg: float

    def xyz(self, pose: Pose) -> tuple[float, float, float]:
        east, north = pose.east_m - self.east_m, pose.north_m - self.north_m
        sin, cos = math.sin(math.radians(self.line_deg)), math.cos(math.radians(self.line_deg))
        return north * sin - east * cos, east * sin + north * cos, pose.depth_m

    def from_x_deg(self, azimuth_deg: float) -> float:
        """A direction, measured from x towards y."""
        return (azimuth_deg - self.line_deg + 270) % 360 - 180


def _fit_frame(located: list[LocatedStack], line_deg: float | None) -> _Frame:
    """Fit a straight line to the antenna's track, pointing the way that it set out."""
    track = np.array([(each.antenna.east_m, each.antenna.north_m) for each in located])
    centre = track.mean(axis=0)
    if line_deg is None:
        along = np.linalg.svd(track - centre, full_matrices=False)[2][0]
        if np.ptp(track @ along) < _SHORTEST_TRACK_M:
            line_deg = located[0].heading_deg
        else:
            line_deg = math.degrees(math.atan2(*along * np.sign((centre - track[0]) @ along or 1)))
    line_deg = round(line_deg, 4) % 360
    along = np.array([math.sin(math.radians(line_deg)), math.cos(math.radians(line_deg))])
    east_m, north_m = np.round(centre + along * ((track[0] - centre) @ along), 3)
    return _Frame(float(east_m), float(north_m), line_deg)


@dataclass(frozen=True, slots=True)
class _Component:
    """A channel as ``sign`` times one axis of a receiver with these theta, alpha and beta."""

    channel: ChannelStack
    kind: str
    axis: int
    length_m: float
    sign: int = 1
    angles_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)


def _as_laid(channel: ChannelStack, mount: SensorMount, frame: _Frame) -> _Component:
    """Give a channel the nearest axis, and turn the receiver by what is left."""
    if abs(mount.dip_deg) == 90:
        return _Component(channel, mount.kind, _Z, mount.dipole_m, 1 if mount.dip_deg > 0 else -1)
    direction_deg = frame.from_x_deg(mount.azimuth_deg or 0.0)
    quarters = round(direction_deg / 90)
    axis, sign = quarters % 2, 1 if quarters % 4 < 2 else -1
    dips_deg = (sign * mount.dip_deg, 0.0) if axis == _X else (0.0, sign * mount.dip_deg)
    angles_deg = (direction_deg - 90 * quarters, *dips_deg)
    return _Component(channel, mount.kind, axis, mount.dipole_m, sign, angles_deg)


def _components(located: LocatedStack, frame: _Frame) -> Iterator[_Component]:
    """Rotate level channels into the frame where they allow it, and take the rest as they lie."""
    channels = located.stack.channels
    for kind, prefix in (("electric", "E"), ("magnetic", "B")):
        mounts = {name: mount for name, mount in located.mounts.items() if mount.kind == kind}
        level = tuple(
            Sensor(name, kind, mount.azimuth_deg or 0.0)
            for name, mount in mounts.items()
            if mount.dip_deg == 0 and not unfit_flags(located.stack, channels[name])
        )
        [rotated] = rotate([RotationInput(level, channels, frame.line_deg)])
        if rotated:
            lengths_m = {mounts.pop(sensor.name).dipole_m for sensor in level}
            length_m = lengths_m.pop() if len(lengths_m) == 1 else 0.0
            yield _Component(rotated[f"{prefix}_inline"], kind, _Y, length_m)
            yield _Component(rotated[f"{prefix}_crossline"], kind, _X, length_m, sign=-1)
        for name, mount in mounts.items():
            yield _as_laid(channels[name], mount, frame)


def _row(*numbers: float) -> str:
    return " ".join(f"{round(number, 4) + 0.0:12.4f}" for number in numbers)


class _DataFile:
    """The frequencies, transmitters, receivers and data of a MARE2DEM file, as they are added."""

    def __init__(self, export: ExportOptions, frame: _Frame, real_imag: bool) -> None:
        self.export, self.frame, self.real_imag = export, frame, real_imag
        self.antennas: dict[tuple[int, str], int] = {}
        self.receivers: dict[tuple[str, str, int], int] = {}
        self.data: list[tuple[int, float, int, int, float, float]] = []
        self.flagged_counts: Counter[str] = Counter()
        self.weak = 0

    def add(self, located: LocatedStack) -> None:
        stack, frame = located.stack, self.frame
        antenna = _row(
            *frame.xyz(located.antenna),
            frame.from_x_deg(located.heading_deg),
            located.antenna.dip_deg or 0.0,
            stack.source.length_m,
        )
        components = list(_components(located, frame))
        # Length means nothing to a magnetometer, which shares an electric receiver's entry.
        lengths_m = {c.angles_deg: c.length_m for c in components[::-1] if c.kind == "electric"}
        seen: Counter[tuple[str, str, int]] = Counter()
        for component in components:
            values = self.export.values(component.channel)
            usable = values.usable & (values.sigma > 0) & (values.tf != 0)
            if flags := unfit_flags(stack, component.channel):
                self.flagged_counts[" ".join(flags)] += int(usable.sum())
                continue
            if not usable.any():
                continue
            electric = component.kind == "electric"
            length_m = component.length_m if electric else lengths_m.get(component.angles_deg, 0)
            row = _row(*frame.xyz(located.receiver), *component.angles_deg, length_m)
            seen[row, component.kind, component.axis] += 1  # parallel channels get an entry each
            entry = stack.station, row, seen[row, component.kind, component.axis]
            tx = self.antennas.setdefault((stack.start_ns, antenna), len(self.antennas) + 1)
            rx = self.receivers.setdefault(entry, len(self.receivers) + 1)
            lag = np.conj(values.tf) * component.sign
            for at in np.flatnonzero(usable):
                for code, value, error in self._pair(component, lag[at], values.sigma[at]):
                    self.data.append((code, float(stack.freqs_hz[at]), tx, rx, value, error))

    def _pair(
        self, component: _Component, tf: complex, sigma: float
    ) -> list[tuple[int, float, float]]:
        field, axis = _FIELD_CODE[component.kind], component.axis
        if self.real_imag:
            return [(field + 2 * axis + 1, tf.real, sigma), (field + 2 * axis + 2, tf.imag, sigma)]
        relative = sigma / abs(tf)
        self.weak += relative > 0.5
        return [
            (field + 27 + axis, math.log10(abs(tf)), relative / math.log(10)),
            (field + 22 + 2 * axis, float(np.angle(tf, deg=True)), math.degrees(relative)),
        ]

    def lines(self) -> Iterator[str]:
        export, frame = self.export, self.frame
        yield "Format: EMData_2.2"
        yield f"! {' '.join(export.name.split())}, written by csemrt {__version__}"
        yield f"! y points {frame.line_deg:g} degrees clockwise from grid north"
        yield (
            f"UTM of x,y origin (UTM zone, N, E, 2D strike): {_utm_zone(export.crs)} "
            f"{frame.north_m:.3f} {frame.east_m:.3f} {(frame.line_deg + 90) % 360 - 180:.4f}"
        )
        yield "Phase Convention: lag"
        yield "Reciprocity Used: no"
        freqs = {f: n for n, f in enumerate(sorted({datum[1] for datum in self.data}), 1)}
        yield f"# CSEM Frequencies: {len(freqs)}"
        yield from map(repr, freqs)
        yield f"# Transmitters: {len(self.antennas)}"
        yield _titles("X Y Z Azimuth Dip Length") + " Type Name"
        for start_ns, row in self.antennas:
            yield f"{row} edipole TX_{iso(start_ns).replace('-', '').replace(':', '')}"
        yield f"# CSEM Receivers: {len(self.receivers)}"
        yield _titles("X Y Z Theta Alpha Beta Length") + " Name"
        entries = Counter(station for station, _, _ in self.receivers)
        numbered: Counter[str] = Counter()
        for station, row, _ in self.receivers:
            numbered[station] += 1
            yield f"{row} {station}" + (f".{numbered[station]}" if entries[station] > 1 else "")
        yield f"# Data: {len(self.data)}"
        yield "!  Type  Freq#    Tx#    Rx#              Data            StdErr"
        for code, freq_hz, tx, rx, value, error in self.data:
            yield f"{code:7d}{freqs[freq_hz]:7d} {tx:6d} {rx:6d} {value:17.10g} {error:17.10g}"


def _titles(names: str) -> str:
    return "!" + " ".join(f"{name:>12}" for name in names.split())[1:]


def _utm_zone(crs: str | None) -> str:
    """The UTM zone, as in ``50 S``. It is only a label, and is 0 on any other map."""
    from pyproj import CRS

    zone = (crs and CRS(crs).utm_zone) or "0N"
    return f"{zone[:-1]} {zone[-1]}"


def write_mare2dem(
    path: Path,
    stacks: Iterable[Stack],
    export: ExportOptions,
    *,
    line_deg: float | None = None,
    real_imag: bool = False,
) -> int:
    """Write log amplitude and phase, or real and imaginary parts. Returns the number of pairs."""
    located = sorted(export.locate(stacks), key=lambda each: each.stack.start_ns)
    if not located:
        return 0
    file = _DataFile(export, _fit_frame(located, line_deg), real_imag)
    for each in located:
        file.add(each)
    off_line_m = max(abs(file.frame.xyz(each.antenna)[_X]) for each in located)
    if off_line_m > _FAR_OFF_LINE_M:
        export.warn(f"the antenna strays {off_line_m:.0f} m from one line: choose one with --line")
    for flags, count in (+file.flagged_counts).items():
        export.warn(f"left out {count} values flagged {flags}")
    if file.weak:
        export.warn(
            f"{file.weak} amplitudes are under twice their error, and their logarithms mean "
            "little: give --min-snr 2, or --real-imag"
        )
    with path.open("w", encoding="utf-8", newline="\n") as text:
        text.writelines(f"{line}\n" for line in file.lines())
    return len(file.data) // 2
