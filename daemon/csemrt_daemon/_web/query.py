"""What a request asks for, and the JSON that it is answered in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from csemrt._engine.settings import AFTER_ALL
from csemrt._errors import CsemrtError
from csemrt._utc import NS, to_ns
from csemrt_daemon._web.source import Source, Unknown

Json = dict[str, Any]

RECENT_NS = 12 * 3600 * NS  # what is shown when neither a line nor a start is asked for


@dataclass(frozen=True, slots=True)
class Query:
    """A station and channel, and a span of time."""

    station: str
    channel: str | None = None
    line: str | None = None
    start_ns: int = 0
    end_ns: int = AFTER_ALL
    axis: str | None = None

    @classmethod
    def parse(cls, source: Source, given: Mapping[str, str]) -> "Query":
        station = source.stream(given.get("station") or source.transmitter).name
        if given.get("axis") not in (None, "", "offset", "time"):
            raise CsemrtError("axis must be offset or time")
        start_ns, end_ns = 0, AFTER_ALL
        if name := given.get("line"):
            try:
                line = source.lines.named(name)
            except CsemrtError as error:
                raise Unknown(str(error)) from None
            start_ns, end_ns = line.start_ns, line.end_ns or end_ns
        start_ns = max(start_ns, _time(given, "start") or 0)
        end_ns = min(end_ns, _time(given, "end") or end_ns)
        if not name and not given.get("start"):
            start_ns = max(0, min(end_ns, source.data_time_ns(station)) - RECENT_NS)
        channel, axis = given.get("channel") or None, given.get("axis") or None
        return cls(station, channel, name or None, start_ns, end_ns, axis)


def _time(given: Mapping[str, str], key: str) -> int | None:
    if not given.get(key):
        return None
    try:
        return min(max(to_ns(datetime.fromisoformat(given[key])), 1), AFTER_ALL)
    except (ValueError, OverflowError):
        raise CsemrtError(f"{key} must be a time like 2026-03-01T06:00:00Z") from None


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


encode: Callable[[object], bytes] = msgspec.json.Encoder(enc_hook=_plain).encode
"""JSON, with arrays as lists and NaN as null."""
