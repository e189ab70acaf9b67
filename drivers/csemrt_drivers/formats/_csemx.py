"""Writes stacks as a csemx bundle: V/A for electric data, T/A for magnetic, elevation up.

csemx has no time axis. Each stack's antenna is therefore a transmitter station of its own, and so
is each place of a receiver that moves.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from csemrt._core.errors import CsemrtError, import_extra
from csemrt._core.records import Pose, Stack
from csemrt._core.utc import NS, iso, to_datetime
from csemrt._processing.export import ExportOptions, LocatedStack, SensorMount, unfit_flags
from csemrt._version import __version__

_TABLES = {
    "tx": "tx_station_id tx_component_id geometry_type time_utc",
    "tx_vertices": "tx_station_id tx_component_id vertex_index easting northing elev",
    "rx": "rx_station_id rx_component_id geometry_type azimuth_deg dip_deg time_utc",
    "rx_vertices": "rx_station_id rx_component_id vertex_index easting northing elev",
    "data": "tx_station_id tx_component_id rx_station_id rx_component_id frequency real imag "
    "err_real err_imag tx_fundamental use ext_flags",
    "groups": "group_kind group_id element_kind station_id sequence",
}
PARTS = frozenset({"manifest.yaml", "notes.md", *(f"{name}.csv" for name in _TABLES)})
_ANTENNA = "E1"
_SEA_LEVEL_EPSG = 3855  # height above the EGM2008 geoid, which is the sea surface to a metre or two
# csemx reserves these names for one kind of sensor.
_RESERVED = {
    f"{f}{axis}": kind for f, kind in (("E", "electric"), ("B", "magnetic")) for axis in "xyz"
}


def _epsg(crs: str | None) -> int:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if crs is None:
        raise CsemrtError('csemx needs the map projection: add crs = "EPSG:..." to [survey]')
    try:
        code = CRS(crs).to_epsg()
    except CRSError:
        code = None
    if code is None:
        raise CsemrtError(f"csemx needs a projection with an EPSG code, and crs {crs!r} has none")
    return code


def _vertices(pose: Pose, azimuth_deg: float, dip_deg: float, length_m: float) -> list[list[Any]]:
    """[index, east, north, elevation] of a wire's two ends, or of a point if it has no length."""
    azimuth, dip = math.radians(azimuth_deg), math.radians(dip_deg)
    along = np.array([math.sin(azimuth), math.cos(azimuth), 0]) * math.cos(dip)
    along[2] = -math.sin(dip)
    centre = np.array([pose.east_m, pose.north_m, -pose.depth_m])
    ends = [centre + side * length_m * along for side in ((-0.5, 0.5) if length_m else (0,))]
    # Micrometres, because the ends of a 1 m dipole also carry its length and direction.
    return [[index, *(f"{value:.6f}" for value in end)] for index, end in enumerate(ends)]


class _Bundle:
    """The tables of a csemx bundle, built up stack by stack."""

    def __init__(self, export: ExportOptions, located: list[LocatedStack]) -> None:
        self.export = export
        self.rows: dict[str, list[list[Any]]] = defaultdict(list)
        self.count = 0
        self._antennas: dict[tuple[int, int, Pose], str] = {}
        self._sensors: set[tuple[str, str]] = set()
        self._on_line: Counter[str] = Counter()
        self._taken: Counter[str] = Counter()
        poses = {(each.stack.station, each.receiver) for each in located}
        self._moves = {name for name, n in Counter(name for name, _ in poses).items() if n > 1}
        for each in sorted(located, key=lambda each: each.stack.start_ns):
            self._add(each)

    def _antenna(self, located: LocatedStack) -> str:
        stack, pose = located.stack, located.antenna
        key = stack.start_ns, stack.end_ns, pose
        if key not in self._antennas:
            name = f"TX_{to_datetime(stack.start_ns):%Y%m%dT%H%M%S}"
            self._taken[name] += 1
            name += f"_{self._taken[name]}" if self._taken[name] > 1 else ""
            self._antennas[key] = name
            self.rows["tx"].append([name, _ANTENNA, "wire", iso(stack.centre_ns)])
            ends = _vertices(pose, located.heading_deg, pose.dip_deg or 0, stack.source.length_m)
            self.rows["tx_vertices"] += [[name, _ANTENNA, *end] for end in ends]
            if stack.line:
                line = re.sub(r"[^A-Za-z0-9_-]", "_", stack.line)[:64]
                self.rows["groups"].append(["line", line, "tx", name, self._on_line[line]])
                self._on_line[line] += 1
        return self._antennas[key]

    def _sensor(
        self, located: LocatedStack, antenna: str, name: str, mount: SensorMount
    ) -> tuple[str, str]:
        station, moves = located.stack.station, located.stack.station in self._moves
        if _RESERVED.get(name, mount.kind) != mount.kind:
            name = f"{name}_{mount.kind}"
        ids = station + antenna.removeprefix("TX") * moves, name
        if ids not in self._sensors:
            self._sensors.add(ids)
            azimuth_deg, wire = mount.azimuth_deg or 0.0, mount.kind == "electric"
            shape = ["wire", "", ""] if wire else ["point", azimuth_deg % 360, mount.dip_deg]
            self.rows["rx"].append([*ids, *shape, iso(located.stack.centre_ns) * moves])
            ends = _vertices(located.receiver, azimuth_deg, mount.dip_deg, mount.dipole_m * wire)
            self.rows["rx_vertices"] += [[*ids, *end] for end in ends]
        return ids

    def _add(self, located: LocatedStack) -> None:
        stack = located.stack
        for name, mount in located.mounts.items():
            channel = stack.channels[name]
            values = self.export.values(channel)
            if not values.usable.any():
                continue
            antenna = self._antenna(located)
            ids = [antenna, _ANTENNA, *self._sensor(located, antenna, name, mount)]
            lengths = stack.source.length_m * (mount.dipole_m if mount.kind == "electric" else 1)
            tf, sigma = values.tf * lengths, values.sigma * lengths
            rest = [
                1 / stack.period_s,
                int(not unfit_flags(stack, channel)),
                " ".join(channel.flags),
            ]
            numbers = np.transpose([stack.freqs_hz, tf.real, tf.imag, sigma, sigma])[values.usable]
            self.rows["data"] += [[*ids, *row, *rest] for row in numbers.tolist()]
            self.count += len(numbers)


def _manifest(
    export: ExportOptions, epsg: int, contractor: str, stacks: list[Stack]
) -> dict[str, Any]:
    return {
        "format": {"name": "csemx", "version": "0.2"},
        "domain": "frequency",
        "survey": {
            "name": export.name,
            "revision": 1 + max(stack.revision for stack in stacks),
            "acquired_start": iso(min(stack.start_ns for stack in stacks) // NS * NS),
            "acquired_end": iso(-(-max(stack.end_ns for stack in stacks) // NS) * NS),
            "contractor": contractor,
            "contractor_reference": export.name,
        },
        "coordinate_system": {"epsg_horizontal": epsg},
        "elevation": {"epsg_vertical": _SEA_LEVEL_EPSG},
        "sign": {"time_dependence": "exp(+iwt)"},
        "field": {"content": "total"},
    }


def write_csemx(
    path: Path, stacks: Iterable[Stack], export: ExportOptions, contractor: str = "unspecified"
) -> int:
    """Write a folder, or an archive if the name ends in ``.zip``. Returns the number of data."""
    csemx = import_extra("csemx", "formats")
    epsg = _epsg(export.crs)
    located = list(export.locate(stacks))
    bundle = _Bundle(export, located)
    if not bundle.count:
        return 0
    tables = {}
    for name, rows in bundle.rows.items():
        columns = _TABLES[name].split()
        # One row's dict at a time: a survey has millions.
        named = map(dict, map(zip, repeat(columns), rows))
        tables[name] = csemx.Table(f"{name}.csv", columns, named)
    notes = (
        f"Written by csemrt {__version__}. Elevation is depth below the sea surface, negated.\n"
        f"Error floor: {export.error_floor:.2%} of amplitude. "
        f"Signal-to-noise cut: {export.min_snr:g}. "
        f"MT noise {'subtracted where possible' if export.cleaned else 'not subtracted'}.\n"
    )
    manifest = _manifest(export, epsg, contractor, [each.stack for each in located])
    root = re.sub(r"[^A-Za-z0-9_.-]", "_", path.name.removesuffix(".zip")).lstrip(".") or "bundle"
    csemx.write(csemx.CsemxBundle(manifest, tables, notes), path, root_name=root)
    errors, _ = csemx.validate(path)  # in full, where the packages for that are installed
    if errors:
        raise CsemrtError(f"the bundle fails csemx's validation: {errors[0]}")
    return bundle.count
