"""Decides which changes the transmitter should hold. It does no I/O, and keeps no state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

from csemrt._core.utc import NS
from csemrt._transmitter.entries import ScheduleEntry, in_force, plan
from csemrt._transmitter.history import Order
from csemrt._transmitter.journal import Journal
from csemrt._transmitter.schedule import TransmitterSchedule

_OFF = ScheduleEntry(0, None)
_MARKER_AFTER_NS = 30 * 86_400 * NS


@dataclass(frozen=True, kw_only=True)
class Pace:
    """The timing of polls and uploads.

    A change is uploaded between ``upload_ahead_s`` and ``lead_s`` before its time.
    """

    poll_s: float = 1.0
    lead_s: float = 2.0
    upload_ahead_s: float = 60.0
    max_pending: int = 4


@dataclass(frozen=True)
class QueuePlanner:
    """Plans the transmitter's queue at one moment. A change needs ``lead_ns`` of notice."""

    schedule: TransmitterSchedule
    journal: Journal
    pace: Pace
    now_ns: int
    lead_ns: int

    @property
    def running(self) -> ScheduleEntry:
        return self.journal.history.running or _OFF

    def wanted(self, given: Sequence[Order] | None = None) -> list[ScheduleEntry]:
        """What should run from when, if armed now; under other orders if they are ``given``."""
        arming_ns = None if self.journal.armed else self.now_ns
        return list(self.journal.orders.wanted(self.schedule.entries, arming_ns, given))

    def changes(self, trial: Sequence[ScheduleEntry] = ()) -> list[ScheduleEntry]:
        """All that should happen from now on, if armed. Imminent uploaded changes stand."""
        earliest_ns, journal = self.now_ns + self.lead_ns, self.journal
        held = without_markers(self.running, journal.history.pending)
        near = list(
            takewhile(lambda s: s.from_ns < earliest_ns and not journal.is_withdrawn(s), held)
        )
        wanted = self.wanted([*journal.orders.given, Order.of(trial)] if trial else None)
        last = near[-1] if near else self.running
        return near + plan(wanted, last, earliest_ns, self.schedule.origin_ns)

    def queue(self, new_tables: bool = True) -> list[ScheduleEntry]:
        """What the transmitter should hold now; if need be, with no table that it lacks."""
        if not self.journal.armed or self.unwanted_tables():
            return self._only_a_stop()
        changes, most = self.changes(), self.pace.max_pending
        horizon_ns = self.now_ns + max(self.pace.upload_ahead_s * NS, 2 * self.lead_ns)
        held = self.journal.history.pending

        def is_due(s: ScheduleEntry) -> bool:
            return s.table is None or s in held or (new_tables and s.from_ns <= horizon_ns)

        queue = list(takewhile(is_due, changes))[:most]
        # However far ahead the next off is, it goes out, in case the link is lost.
        stop = next((s for s in changes[len(queue) :] if s.table is None), None)
        if stop and len(queue) == most > 1 and queue[-1].table:
            queue.pop()
        if stop and len(queue) < most and (queue or [self.running])[-1].table:
            queue.append(stop)
        # A stop by hand during a pause shows only as an emptied queue, so the queue is never
        # empty while a start is to come: it holds a distant off, as a marker.
        last = (queue or [self.running])[-1]
        start = next((s for s in changes if s.from_ns > last.from_ns), None)
        if start and last.table is None and len(queue) < most:
            marker = ScheduleEntry(start.from_ns + _MARKER_AFTER_NS, None)
            kept = [s for s in held[-1:] if s.table is None and s.from_ns > start.from_ns]
            queue.append(kept[0] if kept else marker)
        return queue

    def unwanted_tables(self) -> list[ScheduleEntry]:
        """The tables that the transmitter may hold, and must give up."""
        journal = self.journal
        tables = [entry for entry in journal.held if entry.table]
        if journal.armed:
            return list(filter(journal.is_withdrawn, tables))
        return tables if journal.withdrawing else list(filter(journal.is_ours, tables))

    def may_start(self) -> bool:
        """Whether the transmitter may hold a table that switches the current on."""
        changes = pairwise([self.running, *self.journal.held])
        return any(after.table and not before.table for before, after in changes)

    def ordered_stop(self) -> ScheduleEntry | None:
        """The operator's first off that is yet to be carried out, if current flows.

        While disarmed no table can start, so none that was due after an off makes it moot.
        """
        orders, on_since_ns = self.journal.orders, self.journal.history.on_since_ns
        if on_since_ns is None:
            return None
        wanted = orders.wanted(self.schedule.entries)
        since_ns = self.now_ns if self.journal.armed else min(orders.armed_ns, self.now_ns)
        due = in_force(list(wanted), since_ns)
        for entry, is_ordered in wanted.items():
            is_open = entry == due or entry.from_ns > since_ns
            if is_ordered and is_open and entry.table is None and entry.from_ns > on_since_ns:
                return entry
        return None

    def orders_after_step(self, due_ns: int, reading_ns: int) -> list[Order]:
        """The orders, dated by a clock that should now read ``due_ns``, and reads ``reading_ns``.

        The order in force before the step stays in force. Nobody can say when a later table was
        meant, so it is dropped. A later off comes at its time or after the wait that was left,
        whichever is first.
        """
        orders, stop = self.journal.orders, self.ordered_stop()
        wanted = orders.wanted(self.schedule.entries)
        due, kept = in_force(list(wanted), self.now_ns), []
        if stop and stop.from_ns <= self.now_ns:
            due = stop
        if due and wanted[due] and (due.table or due == stop or not self.running.table):
            kept.append(Order(replace(due, from_ns=reading_ns)))
        ends_ns = {o.entry.from_ns if o.closing else o.until_ns for o in orders.given}
        for entry, is_ordered in wanted.items():
            if is_ordered and entry.table is None and entry.from_ns > self.now_ns:
                from_ns = max(entry.from_ns + min(reading_ns - due_ns, 0), reading_ns)
                kept.append(Order(ScheduleEntry(from_ns, None), closing=entry.from_ns in ends_ns))
        return kept

    def _only_a_stop(self) -> list[ScheduleEntry]:
        """The next off alone. It stays beside a withdrawal, which may come too late."""
        journal, held = self.journal, self.journal.history.pending
        unwanted, order = self.unwanted_tables(), self.ordered_stop()
        if not (unwanted or order or any(map(journal.is_ours, held))):
            return held  # somebody else's, or nothing
        stops = [
            entry
            for entry in without_markers(self.running, held)
            if entry.table is None and (unwanted or not journal.is_withdrawn(entry))
        ]
        if order:
            earliest_ns = self.now_ns + self.lead_ns
            stops += plan([order], self.running, earliest_ns, self.schedule.origin_ns)
        return sorted(stops, key=lambda entry: entry.from_ns)[:1]


def without_markers(running: ScheduleEntry, queue: Sequence[ScheduleEntry]) -> list[ScheduleEntry]:
    """A queue less each off that follows an off."""
    return [after for before, after in pairwise([running, *queue]) if before.table or after.table]
