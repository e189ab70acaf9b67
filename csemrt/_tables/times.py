"""Dates and times as people and spreadsheets spell them, read to the nanosecond."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import StrEnum

from csemrt._core.utc import NS, to_ns


class DateOrder(StrEnum):
    """What ``01/03/2026`` means."""

    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


class AmbiguousDateError(ValueError):
    """A date in which the day or the month could come first. Only the user can say which."""


TIME_TITLES = (
    *("timestamp", "datetime", "utc", "time_utc", "utc_time", "timestamp_utc", "datetime_utc"),
    *("t", "t_ns", "t_s", "time_s", "time_ms", "time_us", "time_ns", "timestamp_ns", "seconds"),
    *("epoch", "epoch_s", "unix_time", "unix_s", "gmt", "time_gmt"),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE = r"\s*(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?)"
_TITLED_OFFSET = re.compile(r"(?i)(?:utc|gmt|^)\s*([-+−])\s*(\d\d?)(?::?(\d\d))?\s*h?$")
_TITLED_PLACE = re.compile(r"(?i:local|ship|(?:utc|gmt)\s*[-+−])|^(?!GMT|UT)[A-Z]{1,4}T$")
_STAMP = re.compile(
    r"(?P<date>.+?)(?:[\s,t_]+|(?<=\d{4}):)(?P<h>\d\d?):(?P<m>\d\d)"
    r"(?::(?P<s>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?P<half>[ap]m)?" + _ZONE
)
_COMPACT = re.compile(
    r"(?P<date>\d{8})[t_ ](?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d)(?:[.,](?P<fraction>\d+))?" + _ZONE
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_NUMBER = re.compile(r"\d+([.,]\d*)?(e\+?\d\d?)?")
_EARLIEST_NS, _LATEST_NS = 0, 7_258_118_400 * NS  # 1970 to 2200
_SERIAL_DAY_OF_1970 = 25569


def date_order(cells: Iterable[str]) -> DateOrder | None:
    """The order that these dates prove, by a day above 12."""
    for cell in cells:
        if (found := _YEAR_LAST.match(cell.strip())) and len(found[4]) == 4:
            if int(found[1]) > 12:
                return DateOrder.DAY_FIRST
            if int(found[3]) > 12:
                return DateOrder.MONTH_FIRST
    return None


def zone_in_title(unit: str) -> int | None:
    """Minutes east of UTC, by what a title has in brackets. None for a zone with no offset."""
    if found := _TITLED_OFFSET.search(unit):
        return (60 * int(found[2]) + int(found[3] or 0)) * (1 if found[1] == "+" else -1)
    return None if _TITLED_PLACE.search(unit) else 0


def _to_utc(wall_ns: int, zone_min: int | None) -> int:
    if zone_min is None:
        raise ValueError("is in local time: give the offset in its title, as in Time (UTC+8)")
    return wall_ns - zone_min * 60 * NS


def _year_last(found: re.Match[str], order: DateOrder | None) -> tuple[int, int, int]:
    first, second, year = int(found[1]), int(found[3]), int(found[4])
    if order is None:
        if year < 100:
            raise AmbiguousDateError("has a two-digit year, so any part could be the day")
        if found[2] == "." or first == second:  # nobody puts the month first between dots
            order = DateOrder.DAY_FIRST
        elif (order := date_order([found[0]])) is None:
            raise AmbiguousDateError("could have the day or the month first")
    day, month = (first, second) if order is DateOrder.DAY_FIRST else (second, first)
    return _full_year(year), month, day


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 70 else 2000)


def _midnight(text: str, order: DateOrder | None) -> datetime:
    numbers = re.findall(r"\d+", text)
    months = [_MONTHS.index(w[:3]) + 1 for w in re.findall("[a-z]{3,}", text) if w[:3] in _MONTHS]
    if found := _YEAR_LAST.fullmatch(text):
        year, month, day = _year_last(found, order)
    elif re.fullmatch(r"\d{4}([-/.])\d\d?\1\d\d?", text):
        year, month, day = map(int, numbers)
    elif re.fullmatch(r"\d{8}", text):
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif re.fullmatch(r"\d{4}[-/.,: ]\d{3}", text) and 1 <= int(numbers[1]) <= 366:
        return datetime(int(numbers[0]), 1, 1, tzinfo=UTC) + timedelta(int(numbers[1]) - 1)
    elif len(months) == 1 and len(numbers) == 2:
        day, year = map(int, numbers[::-1] if len(numbers[0]) == 4 else numbers)
        year, month = _full_year(year), months[0]
    else:
        raise ValueError("is not a time: write it as 2026-03-01T06:00:00Z")
    try:
        return datetime(year, month, day, tzinfo=UTC)
    except ValueError:
        raise ValueError("is not a date in the calendar") from None


def _since_midnight_ns(parts: dict[str, str]) -> int:
    hour, minute, second = int(parts["h"]), int(parts["m"]), int(parts["s"] or 0)
    if half := parts.get("half"):
        hour = hour % 12 + (12 if half == "pm" else 0)
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:
        raise ValueError("is not a time of day")
    zone = int(parts["zh"] or 0) * 60 + int(parts["zm"] or 0)
    minute -= -zone if parts["sign"] == "-" else zone
    return (hour * 3600 + minute * 60 + second) * NS + int(parts["fraction"][:9].ljust(9, "0"))


def count_unit_ns(count: float) -> int | None:
    """The unit of a count since 1970. From 1973 to 2200 the units' ranges do not overlap."""
    units = (NS, NS // 1000, 1000, 1)
    return next((unit for unit in units if 1e17 <= count * unit < _LATEST_NS), None)


def _from_count(count: Decimal, zone_min: int | None) -> int:
    if 30_000 <= count < 80_000:  # a spreadsheet's serial day, good to a millisecond
        return _to_utc(round((count - _SERIAL_DAY_OF_1970) * 86_400_000) * 1_000_000, zone_min)
    if unit := count_unit_ns(float(count)):
        return round(count * unit)
    raise ValueError("is a number, but not of seconds since 1970")


def parse_time(cell: str, order: DateOrder | None = None, zone_min: int | None = 0) -> int:
    """Read a time as nanoseconds, UTC. Raises ValueError with the reason.

    One that names no zone is ``zone_min`` minutes east of UTC; None says that this is not known.
    A bare number is a spreadsheet's serial day, or s, ms, µs or ns since 1970.
    """
    text = " ".join(cell.casefold().split())
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"(19|20)\d{6}", text):
        return _from_count(Decimal(text.replace(",", ".")), zone_min)
    if found := _COMPACT.fullmatch(text) or _STAMP.fullmatch(text):
        t_ns = to_ns(_midnight(found["date"], order)) + _since_midnight_ns(found.groupdict(""))
    else:
        t_ns = to_ns(_midnight(text, order))
    if not (found and found["zone"]):
        t_ns = _to_utc(t_ns, zone_min)
    if not _EARLIEST_NS <= t_ns < _LATEST_NS:
        raise ValueError("is not between 1970 and 2200")
    return t_ns
