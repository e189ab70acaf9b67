"""Reads a list of receivers, one to a row, into the tables that a survey file would hold."""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix
from csemrt._core.utc import to_datetime
from csemrt._navigation.projection import Projection
from csemrt._tables.header import Columns, fold
from csemrt._tables.numbers import is_missing
from csemrt._tables.table import Row, Table, open_table
from csemrt._tables.times import DateOrder

PLACE: Columns = {
    "east_m": ("east", "easting", "easting_m"),
    "north_m": ("north", "northing", "northing_m"),
    "lat_deg": ("lat", "latitude", "latitude_deg"),
    "lon_deg": ("lon", "long", "longitude", "longitude_deg"),
    "depth_m": ("depth",),
}

Keys = dict[str, Any]

_CLOCK_TIMES = ("synced", "synced_reads", "recovered", "recovered_reads")
_CLOCK_NUMBERS = ("offset_s", "drift_ppm", "recovered_offset_s")
_CHANNEL_NUMBERS = ("scale", "dipole_m", "azimuth_deg", "dip_deg", "full_scale")
_CHANNEL_KEYS = (*_CHANNEL_NUMBERS, "calibration")
_COLUMNS: Columns = {
    "station": ("receiver", "site", "name"),
    **PLACE,
    "heading_deg": ("heading", "azimuth", "azimuth_deg"),
    "towed": (),
    **dict.fromkeys(_CLOCK_TIMES, ()),
    **{key: (key.rpartition("_")[0],) for key in _CLOCK_NUMBERS},
}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "0", ""), False)


def read_receivers(
    path: Path, channels: Sequence[Keys], crs: str | None, order: DateOrder | None
) -> Iterator[Keys]:
    """Read a receiver's keys from each row.

    Each receiver has all of ``channels``, turned by its heading and changed by its own cells.
    """
    own = {
        f"{channel['name']}_{key}": (f"{channel['name']}_{re.sub('_(m|deg)$', '', key)}",)
        for channel in channels
        for key in _CHANNEL_KEYS
    }
    columns = {**_COLUMNS, **own}
    advice = 'add date_order = "day-first" or "month-first" to [[receiver_tables]]'
    with open_table(path, columns, required=["station"], order=order, order_advice=advice) as table:
        _refuse_near_misses(table, columns, channels[0]["name"])
        if not table.sample:
            raise CsemrtError(f"{path} lists no receiver")
        projection = Projection(crs) if crs and "lat_deg" in table.columns else None
        for row in table:
            if not row.text("station"):
                raise row.error("it has no station")
            towed = _TRUTHS.get(row.text("towed").casefold())
            if towed is None:
                raise row.bad_cell("towed", "must be yes or no")
            receiver = {
                "station": row.text("station"),
                "channels": [_channel(row, dict(channel), towed) for channel in channels],
                "towed": towed,
                "clock": _clock(row),
            }
            position = _position(row, projection)
            yield receiver | ({"position": position} if position else {})


def _refuse_near_misses(table: Table, columns: Columns, channel: str) -> None:
    """Refuse a title that is nearly a known column's. Other columns are the user's own."""
    unused = {fold(name): name for name in columns if name not in table.columns}
    unused |= {fold(key): f"{channel}_{key}" for key in _CHANNEL_KEYS}
    for title in table.others:
        for near in get_close_matches(fold(title), unused, n=1, cutoff=0.85):
            raise CsemrtError(
                f"{table.path}: the column {title!r} would be ignored: did you mean {unused[near]}?"
            )


def _numbers(row: Row, keys: Sequence[str], prefix: str = "") -> Keys:
    values = {key: row.optional_number(prefix + key) for key in keys}
    return {key: value for key, value in values.items() if value is not None}


def _channel(row: Row, channel: Keys, towed: bool) -> Keys:
    if "heading_deg" in row.table.columns and "azimuth_deg" in channel and not towed:
        # A receiver whose heading is not known yet is not one that points north.
        from_heading_deg = channel.pop("azimuth_deg")
        if (heading_deg := row.optional_number("heading_deg")) is not None:
            if abs(heading_deg) > 360:
                raise row.bad_cell("heading_deg", "must be within ±360")
            channel["azimuth_deg"] = (heading_deg + from_heading_deg) % 360
    prefix = f"{channel['name']}_"
    for key in ("scale", "dipole_m", "calibration"):
        if prefix + key in row.table.columns and not (row.text(prefix + key) or key in channel):
            raise row.error(f"{prefix}{key} is empty: fill it in, or write none if there is none")
    if not is_missing(name := row.text(f"{prefix}calibration")):
        channel["calibration"] = str(row.table.path.parent / name.replace("\\", "/"))
    elif name:
        channel.pop("calibration", None)
    return channel | _numbers(row, _CHANNEL_NUMBERS, prefix)


def _clock(row: Row) -> Keys:
    given = (key for key in _CLOCK_TIMES if not is_missing(row.text(key)))
    return {key: to_datetime(row.time_ns(key)) for key in given} | _numbers(row, _CLOCK_NUMBERS)


def _position(row: Row, projection: Projection | None) -> Mapping[str, float] | None:
    place = _numbers(row, list(PLACE))
    if not place:
        return None
    if (
        not {"east_m", "north_m"} <= place.keys()
        and {"lat_deg", "lon_deg", "depth_m"} <= place.keys()
    ):
        if projection is None:
            raise row.error('latitudes need a map: add crs = "EPSG:..." to [survey]')
        try:
            fix = projection.place(Fix(station=row.text("station"), t_ns=0, **place))
        except CsemrtError as error:
            raise row.error(str(error)) from None
        place |= {"east_m": fix.east_m, "north_m": fix.north_m}
    keys = ("east_m", "north_m", "depth_m")
    if not place.keys() >= set(keys):
        raise row.error("a position needs depth_m, and east_m and north_m or lat_deg and lon_deg")
    return {key: place[key] for key in keys}
