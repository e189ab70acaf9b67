"""What the monitor reads: a survey's present state, and its history in the store."""

import time
from collections import OrderedDict
from pathlib import Path

from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL, Channel, Settings, Station
from csemrt._errors import CsemrtError
from csemrt._navigation.lines import Lines
from csemrt._records import Block, Fix, Stack
from csemrt._wire.stacks import Message, stack_from_message
from csemrt_daemon._navigation.stored import placed
from csemrt_daemon._store.raw import RawFile
from csemrt_daemon._store.reader import Store
from csemrt_daemon._survey.load import Setup

KEPT_STACKS = 4000
_LISTING_S = 10.0


class Unknown(CsemrtError):
    """A request names a station, channel or line that the survey does not have."""


class _Shelves(Store):
    """The store, with two ways to see what it holds without reading it all."""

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

    def stack_revisions(
        self,
        station: str | None,
        start_ns: int = BEFORE_ALL,
        end_ns: int = AFTER_ALL,
        last: int = -1,
    ) -> list[tuple[int, int]]:
        """The start and revision of each stack that starts in a span, or of the last so many."""
        only = "" if station is None else "AND station = :station"
        rows = self._query(
            f"SELECT start_ns, revision FROM stacks WHERE start_ns >= :start AND start_ns < :end "
            f"{only} ORDER BY start_ns DESC LIMIT :last",
            {"station": station, "start": start_ns, "end": end_ns, "last": last},
        )
        return rows[::-1]


class Source:
    """The attributes are cheap, and the daemon keeps them up to date from its event loop.

    The methods may wait for the disk, and are for one other thread. Each does a bounded amount of
    work, however much is stored. Spans are ``[start_ns, end_ns)``, and lists are oldest first.
    """

    def __init__(self, setup: Setup, settings: Settings, lines: Lines) -> None:
        self.setup, self.settings, self.lines = setup, settings, lines
        self.store = _Shelves(setup.data_dir)
        self.status: Message = {}
        self.latest: dict[str, Stack] = {}
        """Each receiver's newest running stack."""
        self.since_ns: dict[str, int] = {}
        """Where its first one ended."""
        self.versions: dict[str, int] = {}
        """For each receiver, a number that changes when a stack is published."""
        self._kept: OrderedDict[tuple[str, int, int], Stack] = OrderedDict()

    @property
    def name(self) -> str:
        return self.setup.survey.survey.name

    @property
    def transmitter(self) -> str:
        return self.settings.transmitter.stream.name

    def stream(self, station: str) -> Station:
        """A receiver, or the transmitter's stream."""
        if station in self.settings.by_name:
            return self.settings.by_name[station]
        if station != self.transmitter:
            raise Unknown(f"there is no station named {station!r}")
        return self.settings.transmitter.stream

    def channel(self, station: str, name: str | None) -> Channel:
        """The recorded channel of that name, or by default the first."""
        for channel in self.stream(station).channels:
            if name in (None, channel.name):
                return channel
        raise Unknown(f"{station} records no channel named {name!r}")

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
        heard_ns = self.status.get("streams", {}).get(station, {}).get("end_ns")
        clock = self.stream(station).clock
        if heard_ns:  # the last block to come may be one that fills an old gap
            stack = self.latest.get(station)
            return int(max(heard_ns, clock.instrument_ns(stack.end_ns) if stack else 0))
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
        return list(placed(self.setup.survey, [first, *reversed(fixes)]))

    def alarm_log(self, start_ns: int, end_ns: int, most: int) -> list[Message]:
        """Of the last so many alarms raised before a span's end, those that stood within it."""
        records = self.store.records("alarm", end_ns=end_ns, last=most)
        return [each.body for each in records if (each.body["until_ns"] or AFTER_ALL) > start_ns]
