"""Brings the history into line with what the transmitter says, which always wins."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from csemrt._transmitter.schedule import Setting, exact_period_ns, in_force, next_boundary
from csemrt._utc import NS, iso
from csemrt.waveforms import SwitchTable
from csemrt_daemon._transmitter.history import starting_after
from csemrt_drivers.transmitters import Change, Report

_ROUNDING_NS = 2


class Reconciled(NamedTuple):
    """``past`` ends with what runs. ``surprise`` says how the report departs from what was sent."""

    past: list[Setting]
    pending: list[Setting]
    surprise: str | None


def reconcile(
    expected: Sequence[Setting],
    unanswered: Sequence[Setting] | None,
    settled_ns: int,
    report: Report,
    adopt: Callable[[int, SwitchTable | None], Setting],
) -> Reconciled:
    """Compare a report with ``expected``: what ran at the last report, and the queue then.

    ``unanswered`` is an upload that may have replaced that queue since. Nothing up to
    ``settled_ns`` is rewritten: a rebooted transmitter knows nothing of it. ``adopt`` gives
    harmonics to a table that somebody else has put there.
    """
    histories = list(_possible(expected, unanswered, report.t_ns))
    known = {as_change(setting): setting for history in histories[::-1] for setting in history}
    pending = [known.get(c) or adopt(c.from_ns, c.table) for c in report.pending]
    for history in histories:
        past = [setting for setting in history if setting.from_ns <= report.t_ns]
        if _runs(past, report.running) and history[len(past) :] == pending:
            return Reconciled(past, pending, None)

    running = _begun(report.running, report.t_ns)
    if not expected:
        return Reconciled([adopt(running.from_ns, running.table)], pending, None)
    history = next((h for h in histories if running in map(as_change, h)), histories[-1])
    past = [s for s in history if s.from_ns <= max(running.from_ns, settled_ns)]
    if not (past and _continues(past[-1], running)):
        found = starting_after(adopt(running.from_ns, running.table), settled_ns)
        past = [setting for setting in past if setting.from_ns < found.from_ns] + [found]
    pending = [setting for setting in pending if setting.from_ns > past[-1].from_ns]
    due = in_force(history, report.t_ns) or history[0]
    if not _continues(due, running) or (due.table and due != past[-1]):
        surprise = f"it is {doing(past[-1])}, but should be {doing(due)}"
    elif strangers := [setting for setting in pending if setting not in history]:
        surprise = f"it holds a change at {iso(strangers[0].from_ns)} that it should not"
    else:
        surprise = "it has lost the changes that it held: it was stopped, or has rebooted"
    return Reconciled(past, pending, surprise)


def as_change(setting: Setting) -> Change:
    return Change(setting.from_ns, setting.table)


def doing(setting: Setting) -> str:
    if setting.table is None:
        return "off"
    name = setting.table.name or "a table"
    return f"running {name} at {setting.table.period_s:g} s from {iso(setting.from_ns)}"


def _possible(
    expected: Sequence[Setting], unanswered: Sequence[Setting] | None, now_ns: int
) -> Iterator[list[Setting]]:
    """The histories of an obedient transmitter, to which the upload came at any time, or never."""
    if unanswered is not None:
        for count, last in enumerate(expected, 1):
            if last.from_ns <= now_ns:
                yield [*expected[:count], *(s for s in unanswered if s.from_ns > last.from_ns)]
    yield list(expected)


def _runs(past: Sequence[Setting], running: Change) -> bool:
    """Whether a history ends with this change. One that is new must have begun on time."""
    if not (past and _continues(past[-1], running)):
        return False
    late_ns = abs(running.from_ns - past[-1].from_ns)
    return len(past) == 1 or late_ns <= (_ROUNDING_NS if running.table else NS // 10)


def _continues(setting: Setting, change: Change) -> bool:
    """Whether both give the same current: the same table, in step."""
    if setting.table is None or setting.table != change.table:
        return setting.table == change.table
    period_ns = exact_period_ns(setting.table)
    return (change.from_ns - setting.from_ns + 1) % period_ns <= _ROUNDING_NS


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
