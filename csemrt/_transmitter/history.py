"""The operator's standing orders, and what the transmitter confirmed that it ran."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from csemrt._core.utc import BEFORE_ALL
from csemrt._transmitter.entries import ScheduleEntry, exact_period_ns, in_force, next_boundary

_NEVER_ON = ScheduleEntry(BEFORE_ALL, None)


@dataclass(frozen=True, slots=True)
class Order:
    """What one `csemrt tx set` asked for: ``entry`` from its time on, or only ``until_ns``.

    An off that is ``closing`` is the end of a span whose start was lost to a step of the clock.
    """

    entry: ScheduleEntry
    until_ns: int | None = None
    closing: bool = False

    @classmethod
    def of(cls, entries: Sequence[ScheduleEntry]) -> "Order":
        """From an entry, or from the two that start and end a span."""
        return cls(entries[0], entries[1].from_ns if entries[1:] else None)


class StandingOrders:
    """What `csemrt tx set` has ordered since the last `csemrt tx off`, oldest first.

    At any time, the order or schedule entry that started last holds, unless it has ended. Of two
    that start together, the newer order holds. An off voids every order before it, whatever its
    time, so no clock decides between them. It also overrides the survey file's schedule up to
    ``schedule_from_ns``. While ``off_stands``, nothing has been started since, and each arming
    moves that time to the present.
    """

    def __init__(self) -> None:
        self.given: list[Order] = []
        self.schedule_from_ns: int | None = None
        self.off_stands = False
        self.armed_ns = BEFORE_ALL
        """When it was last armed and in touch. A pause that was over by then is not made up."""

    def wanted(
        self,
        schedule: Sequence[ScheduleEntry],
        arming_ns: int | None = None,
        given: Sequence[Order] | None = None,
    ) -> dict[ScheduleEntry, bool]:
        """What should run from when, in order of time, and whether an order is the cause.

        It is as it would be if armed at ``arming_ns``, or with other orders ``given``.
        """
        from_ns = self.schedule_from_ns if arming_ns is None else self._armed_at(arming_ns)
        if from_ns is not None:
            schedule = [_NEVER_ON, *(entry for entry in schedule if entry.from_ns > from_ns)]
        given = self.given if given is None else given
        starts = {entry.from_ns: [Order(entry)] for entry in schedule}
        for order in given:
            starts.setdefault(order.entry.from_ns, []).append(order)
        ordered_ns = {t for o in given for t in (o.entry.from_ns, o.until_ns) if t is not None}
        begun, wanted = [Order(_NEVER_ON)], {}
        for t_ns in sorted(ordered_ns.union(starts)):
            before = begun[-1]
            begun += starts.get(t_ns, ())
            while (until_ns := begun[-1].until_ns) is not None and until_ns <= t_ns:
                begun.pop()
            if begun[-1] is not before:
                wanted[replace(begun[-1].entry, from_ns=t_ns)] = t_ns in ordered_ns
        return wanted

    def without(self, starts_ns: Collection[int], ends_ns: Collection[int]) -> list[Order]:
        """The orders, less those that start at some times, and less the ends of some spans."""
        return [
            replace(order, until_ns=None) if order.until_ns in ends_ns else order
            for order in self.given
            if order.entry.from_ns not in starts_ns
        ]

    def switch_off(self, now_ns: int) -> None:
        self.given, self.schedule_from_ns, self.off_stands = [], now_ns, True

    def arm(self, now_ns: int) -> None:
        self.schedule_from_ns, self.armed_ns = self._armed_at(now_ns), now_ns

    def _armed_at(self, now_ns: int) -> int | None:
        if self.schedule_from_ns is None:
            return None
        return now_ns if self.off_stands else min(self.schedule_from_ns, now_ns)


class ConfirmedHistory:
    """The transmitter's reports, joined into one history.

    ``recent`` has the entries since its clock last stepped, dated by that clock. Those up to
    ``running_ns`` have run, and the rest are its queue. ``on_since_ns`` is when the current last
    came on, or None while it is off.
    """

    def __init__(self) -> None:
        self.recent: list[ScheduleEntry] = []
        self.running_ns = BEFORE_ALL
        self.on_since_ns: int | None = None
        self.correction_ns = 0
        """Added to the times of a clock that has stepped away from UTC."""
        self._earlier: list[ScheduleEntry] = []
        self._stepped_ns = BEFORE_ALL

    @property
    def running(self) -> ScheduleEntry | None:
        return in_force(self.recent, self.running_ns)

    @property
    def pending(self) -> list[ScheduleEntry]:
        first = len(self.recent)
        while first and self.recent[first - 1].from_ns > self.running_ns:
            first -= 1
        return self.recent[first:]

    def entries(self) -> list[ScheduleEntry]:
        """All that ran and is queued, in order of UTC, with no off after an off."""
        joined = list(self._earlier)
        for index, entry in enumerate(self.recent):
            entry = replace(entry, from_ns=entry.from_ns + self.correction_ns)
            if joined:
                if entry.table == joined[-1].table and not (index and entry.table):
                    continue
                entry = starting_after(entry, max(self._stepped_ns, joined[-1].from_ns))
            joined.append(entry)
        return joined

    def confirm(self, entries: Sequence[ScheduleEntry], running_ns: int) -> None:
        """Replace the end of the history, from the first of these entries on."""
        while self.recent and self.recent[-1].from_ns >= entries[0].from_ns:
            self.recent.pop()
        self.recent += entries
        self.running_ns = running_ns
        for entry in entries:
            if entry.from_ns <= running_ns and not (entry.table and self.on_since_ns):
                self.on_since_ns = entry.from_ns if entry.table else None

    def step_clock(self, seen_ns: int, now_ns: int, correction_ns: int) -> None:
        """Start `recent` afresh: the clock read ``seen_ns``, and now reads ``now_ns``.

        If the history is dated later than the corrected clock, that part was misdated, and goes.
        """
        self.recent = [s for s in self.recent if s.from_ns <= self.running_ns]
        stepped_ns = min(seen_ns + self.correction_ns, now_ns + correction_ns)
        self._earlier = [s for s in self.entries() if s.from_ns <= stepped_ns]
        self._stepped_ns, self.correction_ns = stepped_ns, correction_ns
        self.recent, self.running_ns = [], BEFORE_ALL
        if self.on_since_ns is not None:
            self.on_since_ns = min(self.on_since_ns, now_ns - 1)


def starting_after(entry: ScheduleEntry, t_ns: int) -> ScheduleEntry:
    """The same entry, moved to start after a time: at once if off, or else on a boundary."""
    if entry.from_ns > t_ns:
        return entry
    if entry.table is None:
        return replace(entry, from_ns=t_ns + 1)
    period_ns = exact_period_ns(entry.table)
    return replace(entry, from_ns=next_boundary(t_ns + 1, period_ns, entry.from_ns))
