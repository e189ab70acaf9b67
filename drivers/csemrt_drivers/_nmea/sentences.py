"""Parses one line of NMEA 0183.

General NMEA libraries are too forgiving for this: they read a missing hemisphere as north, and
know none of the acoustic (USBL) sentences.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from typing import Literal

from csemrt._core.utc import NS, to_ns
from csemrt._navigation.projection import displacement

_SENTENCE = re.compile(r"\$([A-Z0-9]{4,12},[^$*]*)(?:\*([^$]*))?")
_NUMBER = re.compile(r"[+-]?(\d{1,9}(\.\d*)?|\.\d+)", re.ASCII)
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)", re.ASCII)
_ANGLE = re.compile(r"(\d{1,3})([0-5]\d(?:\.\d*)?)", re.ASCII)
_STAMP = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T ,;\t]+(\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)?)", re.ASCII
)


class UnusableSentenceError(Exception):
    """A line that cannot be used. Its one argument is the name of the counter for its cause."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Timed:
    """The UTC time of day and the start of the day, as far as a sentence gives them."""

    time_ns: int | None
    day_ns: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ShipPosition(Timed):
    lat_deg: float
    lon_deg: float
    course_deg: float | None = None


@dataclass(frozen=True, slots=True)
class Heading:
    """Where the bow points, from true north."""

    true_deg: float


@dataclass(frozen=True, slots=True)
class Course:
    """Where the ship is going, from true north."""

    true_deg: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Beacon(Timed):
    """An acoustic fix. The ``frame`` says what ``x`` and ``y`` are.

    ``globe``: longitude and latitude. ``map``: UTM east and north. ``north``: metres true east and
    true north of the ship. ``bow``: metres to starboard and forward of it.
    """

    name: str
    frame: Literal["globe", "map", "north", "bow"]
    x: float
    y: float
    depth_m: float


Reading = Timed | Heading | Course


def logged_ns(line: str) -> int | None:
    """The time that a logger wrote ahead of the sentence, if it did."""
    found = _STAMP.search(line.partition("$")[0])
    if not found:
        return None
    try:
        return to_ns(datetime.fromisoformat("{}-{}-{}T{}".format(*found.groups())))
    except ValueError:
        return None


def parse(line: str) -> Reading | None:
    """Read a line; None is a sound sentence of a kind that we do not use.

    Raises `UnusableSentenceError` with ``bad_checksum``, ``invalid_fix`` or ``malformed``.
    """
    found = _SENTENCE.search(line)
    if not found:
        raise UnusableSentenceError("malformed")
    body, checksum = found[1], (found[2] or "").strip().upper()
    if checksum and checksum[:2] != f"{reduce(xor, map(ord, body)):02X}":
        raise UnusableSentenceError("bad_checksum")
    address, *fields = (field.strip() for field in body.split(","))
    reader = _READERS.get(address if address.startswith("P") else address[2:])
    try:
        return reader(fields) if reader else None
    except (ValueError, IndexError, KeyError):
        raise UnusableSentenceError("malformed") from None


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    return float(text)


def _bearing(text: str) -> float:
    if not 0 <= (degrees := _number(text)) <= 360:
        raise ValueError(text)
    return degrees


def _time(text: str) -> int | None:
    if not text:
        return None
    if not (found := _TIME.fullmatch(text)):
        raise ValueError(text)
    return (int(found[1]) * 3600 + int(found[2]) * 60) * NS + round(float(found[3]) * 1e6) * 1000


def _day(day: str, month: str, year: str) -> int | None:
    if not (day or month or year):
        return None
    number = int(year)
    if number < 100:
        number += 1900 if number >= 80 else 2000  # GPS began in 1980
    if not 1980 <= number < 2200:
        raise ValueError(year)
    return to_ns(datetime(number, int(month), int(day), tzinfo=UTC))


def _position(fields: list[str]) -> tuple[float, float]:
    """Latitude and longitude from ``ddmm.mm,N,dddmm.mm,E``."""
    _require(bool(fields[0] and fields[2]))
    lat_deg = {"N": 1, "S": -1}[fields[1]] * _angle(fields[0])
    lon_deg = {"E": 1, "W": -1}[fields[3]] * _angle(fields[2])
    return _on_earth(lat_deg, lon_deg)


def _angle(text: str) -> float:
    if not (found := _ANGLE.fullmatch(text)):
        raise ValueError(text)
    return int(found[1]) + float(found[2]) / 60


def _on_earth(lat_deg: float, lon_deg: float) -> tuple[float, float]:
    # Receivers with no fix often report exactly 0, 0.
    _require(abs(lat_deg) <= 90 and abs(lon_deg) <= 180 and (lat_deg, lon_deg) != (0, 0))
    return lat_deg, lon_deg


def _require(valid: bool) -> None:
    if not valid:
        raise UnusableSentenceError("invalid_fix")


def _measured(mode: list[str]) -> bool:
    """Whether the optional mode field is none of: not valid, estimated, typed in."""
    return not set(mode) & {"N", "E", "M"}


def _gga(fields: list[str]) -> ShipPosition:
    _require(fields[5] not in {"", "0", "6", "7"})  # the same three modes, as digits
    lat_deg, lon_deg = _position(fields[1:5])
    return ShipPosition(time_ns=_time(fields[0]), lat_deg=lat_deg, lon_deg=lon_deg)


def _gll(fields: list[str]) -> ShipPosition:
    time, status = fields[4:6] if len(fields) > 4 else ("", "A")  # the oldest form has neither
    _require(status == "A" and _measured(fields[6:7]))
    lat_deg, lon_deg = _position(fields[:4])
    return ShipPosition(time_ns=_time(time), lat_deg=lat_deg, lon_deg=lon_deg)


def _rmc(fields: list[str]) -> ShipPosition:
    _require(fields[1] == "A" and _measured(fields[11:12]))
    lat_deg, lon_deg = _position(fields[2:6])
    date = fields[8]
    if len(date) not in (0, 6):
        raise ValueError(date)
    return ShipPosition(
        time_ns=_time(fields[0]),
        day_ns=_day(date[:2], date[2:4], date[4:]),
        lat_deg=lat_deg,
        lon_deg=lon_deg,
        course_deg=_bearing(fields[7]) if fields[7] else None,
    )


def _zda(fields: list[str]) -> Timed:
    _require(all(fields[:4]))
    if len(fields[3]) != 4 and len(fields) == 4:
        raise ValueError(fields[3])  # cut short within the year
    return Timed(time_ns=_time(fields[0]), day_ns=_day(fields[1], fields[2], fields[3]))


def _true_bearing(fields: list[str]) -> float:
    _require(bool(fields[0]))
    if fields[1] != "T":
        raise ValueError(fields[1])
    return _bearing(fields[0])


def _hdt(fields: list[str]) -> Heading:
    return Heading(_true_bearing(fields))


def _vtg(fields: list[str]) -> Course:
    _require(_measured(fields[8:9]))
    return Course(_true_bearing(fields))


def _psimssb(fields: list[str]) -> Beacon:
    """Kongsberg HiPAP. Status A can come with an error code and a meaningless position."""
    time, name, status, error, system, orientation, filtered, x_text, y_text, depth, *_ = fields
    _require(status == "A" and not error and filtered != "P" and all((x_text, y_text, depth)))
    x, y = _number(x_text), _number(y_text)
    frame: Literal["map", "north", "bow"]
    match system, orientation:
        case "P", "H":
            frame, (x, y) = "bow", displacement(_bearing(y_text), x)
        case "C", "H":
            frame = "bow"
        case "C" | "U", "N" | "E":
            frame = "north" if system == "C" else "map"
            x, y = (y, x) if orientation == "N" else (x, y)
        case _:
            raise ValueError(system)
    return Beacon(time_ns=_time(time), name=name, frame=frame, x=x, y=y, depth_m=_depth(fields, 9))


def _psonlld(fields: list[str]) -> Beacon:
    """Sonardyne Ranger."""
    time, name, status, lat, lon, *_ = fields
    _require(status == "A" and bool(lat and lon))
    y, x = _on_earth(_number(lat), _number(lon))
    return Beacon(
        time_ns=_time(time), name=name, frame="globe", x=x, y=y, depth_m=_depth(fields, 5)
    )


def _ptsag(fields: list[str]) -> Beacon:
    """Exail GAPS."""
    _require(fields[10] not in {"", "0", "V"})
    y, x = _position(fields[6:10])
    return Beacon(
        time_ns=_time(fields[1]),
        day_ns=_day(fields[2], fields[3], fields[4]),
        name=fields[5],
        frame="globe",
        x=x,
        y=y,
        depth_m=_depth(fields, 11),
    )


def _depth(fields: list[str], index: int) -> float:
    if len(fields) == index + 1:
        raise ValueError(fields[index])  # more always follows: the number may be cut short
    return _number(fields[index])


_READERS: dict[str, Callable[[list[str]], Reading]] = {
    "GGA": _gga,
    "GLL": _gll,
    "RMC": _rmc,
    "ZDA": _zda,
    "HDT": _hdt,
    "VTG": _vtg,
    "PSIMSSB": _psimssb,
    "PSONLLD": _psonlld,
    "PTSAG": _ptsag,
}
