"""Reads a table of positions: the navigation that is worked up after a tow."""

from collections.abc import Collection, Iterator
from itertools import chain

from csemrt._core.records import Fix
from csemrt._tables.header import Columns
from csemrt._tables.receivers import PLACE
from csemrt._tables.table import Row, open_table
from csemrt._tables.times import TIME_TITLES
from csemrt_drivers.formats._recording import ORDER_ADVICE, Recording

COLUMNS: Columns = {
    "time": TIME_TITLES,
    "date": (),
    "station": (),
    **PLACE,
    "azimuth_deg": ("azimuth", "heading", "heading_deg"),
    "dip_deg": ("dip",),
    "altitude_m": ("altitude",),
}
_CHUNK_CHARACTERS = 1 << 18
_LIMITS_DEG = {"lat_deg": 90, "lon_deg": 360, "azimuth_deg": 360, "dip_deg": 90}


def stations_in_table(recording: Recording, stations: Collection[str]) -> list[str]:
    """Those of ``stations`` that the table has rows of, if it has a column for that."""
    with open_table(recording.path, COLUMNS) as table:
        rows = table if "station" in table.columns else ()
        held = {row.text("station").casefold() for row in rows}
    if "" in held and len(held) > 1:
        raise recording.error("some rows have no station: fill them in, or give --station")
    return [name for name in stations if name.casefold() in held]


def read_fixes(recording: Recording, also: Collection[str] = ()) -> Iterator[Fix]:
    """Yield the station's fixes. Rows of other stations, and rows with no position, are left.

    Leaving out a station that is ``also`` read, by another call, is not worth a warning.
    """
    with open_table(
        recording.path,
        COLUMNS,
        required=["time", "depth_m"],
        titles=recording.titles,
        order=recording.order,
        order_advice=ORDER_ADVICE,
    ) as table:
        pairs = (("east_m", "north_m"), ("lat_deg", "lon_deg"))
        pair = next((pair for pair in pairs if set(pair) <= set(table.columns)), None)
        if pair is None:
            raise recording.error("it needs columns east_m and north_m, or lat_deg and lon_deg")
        taken, empty, others = 0, 0, set()
        chunks = table.chunks(_CHUNK_CHARACTERS, recording.note)
        for row in table.rows(chain.from_iterable(lines for _, lines in chunks), table.first_line):
            station = row.text("station") or recording.station
            if station.casefold() != recording.station.casefold():
                others.add(station)
            elif fix := _fix(row, recording.station, pair):
                taken += 1
                yield fix
            else:
                empty += 1
            if row.line % 1024 == 0:
                recording.reached(table.bytes_read)
    if not taken:
        held = f": its rows are of {', '.join(sorted(others)[:20])}" if others else ""
        raise recording.error(f"it has no position of {recording.station}{held}")
    if others := {name for name in others if name.casefold() not in map(str.casefold, also)}:
        recording.note(f"left out the rows of other stations: {', '.join(sorted(others)[:20])}")
    if empty:
        recording.note(f"rows left out for lack of a position or a depth: {empty}")


def _fix(row: Row, station: str, pair: tuple[str, str]) -> Fix | None:
    names = (*pair, "azimuth_deg", "dip_deg", "altitude_m")
    values = {name: row.optional_number(name) for name in names}
    depth_m = row.optional_number("depth_m")
    if depth_m is None or any(values[name] is None for name in pair):
        return None
    for name, limit in _LIMITS_DEG.items():
        if abs(values.get(name) or 0) > limit:
            raise row.bad_cell(name, f"must be decimal degrees, within ±{limit}")
    return Fix(station=station, t_ns=row.time_ns("time"), depth_m=depth_m, **values)
