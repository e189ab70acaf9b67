"""Reads the transmitter's reports: what it ran, and whether its clock has stepped."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from csemrt._core.utc import NS, iso
from csemrt._transmitter.entries import ScheduleEntry, exact_period_ns, in_force, next_boundary
from csemrt._transmitter.history import starting_after
from csemrt._transmitter.journal import Journal, LogEntry
from csemrt.waveforms import SwitchTable
from csemrt_drivers.transmitters import Change, Report

_ROUNDING_NS = 2

# Judgements: a leap second is no step, and neither is the drift of a poor crystal.
_STEP_NS = 2 * NS
_DRIFT = 1e-4


class Reconciled(NamedTuple):
    """A report, matched to the history.

    ``past`` ends with what runs. ``discrepancy`` says how the report departs from what was sent.
    """

    past: list[ScheduleEntry]
    pending: list[ScheduleEntry]
    discrepancy: str | None


def reconcile(
    expected: Sequence[ScheduleEntry],
    unanswered: Sequence[ScheduleEntry] | None,
    settled_ns: int,
    report: Report,
    adopt: Callable[[int, SwitchTable | None], ScheduleEntry],
) -> Reconciled:
    """Compare a report with ``expected``: what ran at the last report, and the queue then.

    ``unanswered`` is an upload that may have replaced that queue since. Nothing up to
    ``settled_ns`` is rewritten: a rebooted transmitter knows nothing of it. ``adopt`` gives
    harmonics to a table that somebody else has put there.
    """
    histories = list(_possible(expected, unanswered, report.t_ns))
    known = {as_change(entry): entry for history in histories[::-1] for entry in history}
    pending = [known.get(c) or adopt(c.from_ns, c.table) for c in report.pending]
    for history in histories:
        past = [entry for entry in history if entry.from_ns <= report.t_ns]
        if _runs(past, report.running) and history[len(past) :] == pending:
            return Reconciled(past, pending, None)

    running = _begun(report.running, report.t_ns)
    if not expected:
        return Reconciled([adopt(running.from_ns, running.table)], pending, None)
    history = next((h for h in histories if running in map(as_change, h)), histories[-1])
    past = [s for s in history if s.from_ns <= max(running.from_ns, settled_ns)]
    if not (past and _continues(past[-1], running)):
        found = starting_after(adopt(running.from_ns, running.table), settled_ns)
        past = [entry for entry in past if entry.from_ns < found.from_ns] + [found]
    pending = [entry for entry in pending if entry.from_ns > past[-1].from_ns]
    due = in_force(history, report.t_ns) or history[0]
    if not _continues(due, running) or (due.table and due != past[-1]):
        discrepancy = f"it is {describe(past[-1])}, but should be {describe(due)}"
    elif unexpected := [entry for entry in pending if entry not in history]:
        discrepancy = f"it holds a change at {iso(unexpected[0].from_ns)} that it should not"
    else:
        discrepancy = "it has lost the changes that it held: it was stopped, or has rebooted"
    return Reconciled(past, pending, discrepancy)


def as_change(entry: ScheduleEntry) -> Change:
    return Change(entry.from_ns, entry.table)


def describe(entry: ScheduleEntry) -> str:
    if entry.table is None:
        return "off"
    name = entry.table.name or "a table"
    return f"running {name} at {entry.table.period_s:g} s from {iso(entry.from_ns)}"


def _possible(
    expected: Sequence[ScheduleEntry], unanswered: Sequence[ScheduleEntry] | None, now_ns: int
) -> Iterator[list[ScheduleEntry]]:
    """The histories of a correct transmitter, if the upload came at any time, or never."""
    if unanswered is not None:
        for count, last in enumerate(expected, 1):
            if last.from_ns <= now_ns:
                yield [*expected[:count], *(s for s in unanswered if s.from_ns > last.from_ns)]
    yield list(expected)


def _runs(past: Sequence[ScheduleEntry], running: Change) -> bool:
    """Whether a history ends with this change. One that is new must have begun on time."""
    if not (past and _continues(past[-1], running)):
        return False
    late_ns = abs(running.from_ns - past[-1].from_ns)
    return len(past) == 1 or late_ns <= (_ROUNDING_NS if running.table else NS // 10)


def _continues(entry: ScheduleEntry, change: Change) -> bool:
    """Whether both give the same current: the same table, in step."""
    if entry.table is None or entry.table != change.table:
        return entry.table == change.table
    period_ns = exact_period_ns(entry.table)
    return (change.from_ns - entry.from_ns + 1) % period_ns <= _ROUNDING_NS


def _begun(change: Change, now_ns: int) -> Change:
    """A running change dated no later than now: its clock may have been set back since."""
    if change.from_ns <= now_ns:
        return change
    if change.table is None:
        return Change(now_ns, None)
    period_ns = exact_period_ns(change.table)
    return replace(
        change, from_ns=next_boundary(now_ns - int(period_ns), period_ns, change.from_ns)
    )


class TransmitterClock:
    """The transmitter's time, carried on from its last report by the host's monotonic clock.

    Before the first report, the host's wall clock and the journal stand in. A clock that does
    not keep ``real_time``, as a simulator's, can only be seen to step backwards.
    """

    def __init__(self, journal: Journal, real_time: bool) -> None:
        self._journal, self._real_time = journal, real_time
        self._reading_ns: int | None = None
        self._asked_ns = self._answered_ns = 0

    @property
    def now_ns(self) -> int:
        if self._reading_ns is None:
            now_ns = time.time_ns() + (self._journal.clock_ahead_ns or 0)
        else:
            now_ns = self._reading_ns + time.monotonic_ns() - self._answered_ns
        return max(now_ns, self._journal.clock_seen_ns + 1)

    def take(self, reading_ns: int, asked_ns: int) -> LogEntry | None:
        """Take a reading, asked for at a monotonic time. If it has stepped, the entry to log."""
        journal, answered_ns = self._journal, time.monotonic_ns()
        ahead_ns = reading_ns - time.time_ns()
        seen_ns = max(journal.clock_seen_ns, self._reading_ns or journal.clock_seen_ns)
        was_ahead_ns = journal.clock_ahead_ns
        if self._reading_ns is not None:
            due_ns, tolerance_ns = self.now_ns, self._answered_ns - self._asked_ns
            error_ns = reading_ns - due_ns
        else:  # the host's clock may be the one that stepped while the daemon was down
            due_ns, tolerance_ns = max(seen_ns, reading_ns), 0
            error_ns = 0 if was_ahead_ns is None else ahead_ns - was_ahead_ns
        tolerance_ns += answered_ns - asked_ns + _STEP_NS + round(_DRIFT * max(due_ns - seen_ns, 0))
        backwards = reading_ns < max(journal.history.running_ns, (self._reading_ns or 0) - _STEP_NS)
        self._reading_ns, self._asked_ns, self._answered_ns = reading_ns, asked_ns, answered_ns
        if not (backwards or (self._real_time and abs(error_ns) > tolerance_ns)):
            return None
        # The history takes up the new time only if that is nearer to the host's than its own was.
        correction_ns = journal.history.correction_ns
        is_better = abs(ahead_ns) <= abs((was_ahead_ns or 0) + correction_ns) - _STEP_NS
        is_right = is_better or was_ahead_ns is None or not self._real_time
        correction_ns += due_ns - reading_ns
        if error_ns < 0:  # count the time that the daemon was down, so that no off comes late
            due_ns = max(due_ns, reading_ns - error_ns)
        return {
            "seen_ns": seen_ns,
            "due_ns": due_ns,
            "clock_ns": reading_ns,
            "clock_ahead_ns": ahead_ns,
            "correction_ns": 0 if is_right or abs(correction_ns) < _STEP_NS else correction_ns,
        }

    def has_drifted(self) -> bool:
        """Whether the journal needs a new comparison with the host's clock."""
        if (ahead_ns := self._journal.clock_ahead_ns) is None:
            return True
        tolerance_ns = self._answered_ns - self._asked_ns + _STEP_NS // 2
        return self._real_time and abs(self.now_ns - time.time_ns() - ahead_ns) > tolerance_ns
