"""Brings the history into line with what the transmitter says, which always wins."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from csemrt._transmitter.schedule import Setting, exact_period_ns, in_force, next_boundary
from csemrt._utc import iso
from csemrt.waveforms import SwitchTable
from csemrt_drivers.transmitters import Change, Report


class Reconciled(NamedTuple):
    """``surprise`` says how the report departs from what was expected, if it does."""

    history: list[Setting]
    running: Setting
    surprise: str | None


def reconcile(
    history: Sequence[Setting],
    settled_ns: int,
    sent: Sequence[Setting],
    report: Report,
    adopt: Callable[[int, SwitchTable | None], Setting],
) -> Reconciled:
    """Nothing up to ``settled_ns`` is rewritten: a rebooted transmitter knows nothing of it.

    ``sent`` is the last upload, whether or not it was answered. ``adopt`` gives harmonics to a
    table that somebody else has put there.
    """
    reported = (report.running, *report.pending)
    if any(as_change(setting) in reported for setting in sent if setting not in history):
        history = [s for s in history if s.from_ns <= min(settled_ns, sent[0].from_ns - 1)] + [
            *sent
        ]
    known = {as_change(setting): setting for setting in history}
    pending = [known.get(c) or adopt(c.from_ns, c.table) for c in report.pending]

    surprise = None
    expected = in_force(history, report.t_ns)
    if expected and _continues(expected, report.running):
        past = [setting for setting in history if setting.from_ns <= expected.from_ns]
    else:
        past = [s for s in history if s.from_ns <= max(report.running.from_ns, settled_ns)]
        if not (past and _continues(past[-1], report.running)):
            from_ns = _since(report.running, settled_ns)
            past = [s for s in past if s.from_ns < from_ns] + [adopt(from_ns, report.running.table)]
        if expected:
            surprise = f"it is {doing(past[-1])}, but should be {doing(expected)}"
    if history and (strangers := [c for c in report.pending if c not in known]):
        surprise = surprise or f"it holds a change at {iso(strangers[0].from_ns)} that was not sent"
    pending = [setting for setting in pending if setting.from_ns > past[-1].from_ns]
    return Reconciled(past + pending, past[-1], surprise)


def as_change(setting: Setting) -> Change:
    return Change(setting.from_ns, setting.table)


def doing(setting: Setting) -> str:
    if setting.table is None:
        return "off"
    name = setting.table.name or "a table"
    return f"running {name} at {setting.table.period_s:g} s from {iso(setting.from_ns)}"


def _continues(setting: Setting, change: Change) -> bool:
    """Whether both give the same current: the same table, in step."""
    if setting.table is None or setting.table != change.table:
        return setting.table == change.table
    period_ns = exact_period_ns(setting.table)
    return (change.from_ns - setting.from_ns + 1) % period_ns <= 2


def _since(change: Change, settled_ns: int) -> int:
    if change.from_ns > settled_ns:
        return change.from_ns
    if change.table is None:
        return settled_ns + 1
    return next_boundary(settled_ns + 1, exact_period_ns(change.table), change.from_ns)
