"""What the page reads: a survey's present state, its store, and a request's query."""

import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Stack
from csemrt._core.settings import Channel, Settings, Station
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS, to_ns
from csemrt._navigation.lines import Lines
from csemrt._navigation.projection import placed
from csemrt._store.raw import RawFile
from csemrt._store.reader import StoreReader
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message, stack_from_message

KEPT_STACKS = 4000
_LISTING_S = 10.0

Json = dict[str, Any]

RECENT_NS = 12 * 3600 * NS  # what is shown when neither a line nor a start is asked for


class UnknownNameError(CsemrtError):
    """A request names a station, channel or line that the survey does not have."""


class _CachedStore(StoreReader):
    """The store, with a list of its raw files that is kept while it holds."""

    def __init__(self, data_dir: Path) -> None:
        super().__init__(data_dir)
        self._listed: tuple[int, float] | None = None
        self._files: list[RawFile] = []

    def raw_files(self, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL) -> list[RawFile]:
        """A cruise makes a thousand files, so they are listed only when they have changed."""
        changed_ns = self.raw_dir.stat().st_mtime_ns if self.raw_dir.is_dir() else 0
        # Two changes within one tick of the disk's clock would look like one.
        stamp = changed_ns, time.monotonic() // _LISTING_S
        if stamp != self._listed:
            self._listed, self._files = stamp, super().raw_files()
        return [file for file in self._files if file.start_ns < end_ns and file.end_ns > start_ns]


class PageData:
    """The page's access to the survey's present state and its store.

    The attributes are cheap, and the daemon keeps them up to date from its event loop. The methods
    may wait for the disk, and are for one other thread. Each does a bounded amount of work, however
    much is stored. Spans are ``[start_ns, end_ns)``, and lists are oldest first.
    """

    def __init__(
        self,
        survey: Survey,
        latest: dict[str, Stack] | None = None,
        since_ns: dict[str, int] | None = None,
        versions: dict[str, int] | None = None,
    ) -> None:
        """The last three arguments are the publisher's, if a daemon is running.

        See `StackPublisher`.
        """
        self.survey, self.store = survey, _CachedStore(survey.data_dir)
        self.status: Message = {}
        self.latest = {} if latest is None else latest
        self.since_ns = {} if since_ns is None else since_ns
        self.versions = {} if versions is None else versions
        self._kept: OrderedDict[tuple[str, int, int], Stack] = OrderedDict()

    @property
    def settings(self) -> Settings:
        return self.survey.settings

    @property
    def lines(self) -> Lines:
        return self.survey.lines

    @property
    def name(self) -> str:
        return self.survey.file.survey.name

    @property
    def transmitter(self) -> str:
        return self.settings.transmitter.stream.name

    def stream(self, station: str) -> Station:
        """A receiver, or the transmitter's stream."""
        if station in self.settings.by_name:
            return self.settings.by_name[station]
        if station != self.transmitter:
            raise UnknownNameError(f"there is no station named {station!r}")
        return self.settings.transmitter.stream

    def channel(self, station: str, name: str | None) -> Channel:
        """The recorded channel of that name, or by default the first."""
        for channel in self.stream(station).channels:
            if name in (None, channel.name):
                return channel
        raise UnknownNameError(f"{station} records no channel named {name!r}")

    def data_time_ns(self, station: str) -> int:
        """How far the stacks have got: this station's, or if it has none, anyone's."""
        if stack := self.latest.get(station):
            return stack.end_ns
        if stored := self.store.stack_revisions(station, last=1):
            return stored[0][0] + self.settings.stack_ns
        if running := list(self.latest.values()):
            return max(stack.end_ns for stack in running)
        stored = self.store.stack_revisions(None, last=1)
        return stored[0][0] + self.settings.stack_ns if stored else 0

    def newest_ns(self, station: str) -> int | None:
        """Where a station's samples end, by its own clock."""
        received_ns = self.status.get("streams", {}).get(station, {}).get("end_ns")
        clock = self.stream(station).clock
        if received_ns:  # the last block to come may be one that fills an old gap
            stack = self.latest.get(station)
            return int(max(received_ns, clock.instrument_ns(stack.end_ns) if stack else 0))
        end_ns = clock.instrument_ns(self.data_time_ns(station))
        last = self.blocks(station, end_ns - self.settings.stack_ns, end_ns)
        return max((block.end_ns for block in last), default=None)

    def blocks(self, station: str, start_ns: int, end_ns: int) -> list[Block]:
        """The samples that touch a span, by the station's own clock."""
        return list(self.store.blocks(station, start_ns, end_ns))

    def stacks(self, station: str, start_ns: int, end_ns: int, most: int) -> list[Stack]:
        """The last so many stacks centred in a span, without their time-domain responses."""
        reach_ns, stacks = self.settings.stack_ns // 2, []
        for row in self.store.stack_revisions(station, start_ns - reach_ns, end_ns, most):
            key = station, *row
            if key in self._kept:
                self._kept.move_to_end(key)
            elif message := self.store.stack_message(station, row[0]):
                self._kept[key] = stack_from_message(message | {"response": None})
                if len(self._kept) > KEPT_STACKS:
                    self._kept.popitem(last=False)
            else:
                continue
            stacks.append(self._kept[key])
        return [stack for stack in stacks if start_ns <= stack.centre_ns < end_ns]

    def fixes(self, station: str, start_ns: int, end_ns: int, most: int) -> list[Fix]:
        """Fixes on the map, thinned evenly to at most about ``most``."""
        first = next(self.store.fixes(station, start_ns, end_ns), None)
        fix, fixes = self.store.last_fix(station, end_ns), []
        if first is None or fix is None:
            return []
        # A power of two, so that the same fixes are chosen as the track grows.
        step_ns = 1 << ((fix.t_ns - first.t_ns) // most).bit_length()
        while fix and fix.t_ns > first.t_ns:
            fixes.append(fix)
            fix = self.store.last_fix(station, fix.t_ns // step_ns * step_ns)
        return list(placed(self.settings.crs, [first, *reversed(fixes)]))

    def alarm_log(self, start_ns: int, end_ns: int, most: int) -> list[Message]:
        """The alarms active within a span, among the last ``most`` raised before its end."""
        records = self.store.records("alarm", end_ns=end_ns, last=most)
        return [each.body for each in records if (each.body["until_ns"] or AFTER_ALL) > start_ns]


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
    def parse(cls, source: PageData, given: Mapping[str, str]) -> "Query":
        station = source.stream(given.get("station") or source.transmitter).name
        if given.get("axis") not in (None, "", "offset", "time"):
            raise CsemrtError("axis must be offset or time")
        start_ns, end_ns = 0, AFTER_ALL
        if name := given.get("line"):
            try:
                line = source.lines.named(name)
            except CsemrtError as error:
                raise UnknownNameError(str(error)) from None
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
