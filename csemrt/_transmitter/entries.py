"""Schedule entries, and the period boundaries on which they take effect.

Every table is locked to the grid of its own period, counted from ``origin_ns``, as the engine's
windows are. A change therefore waits for a boundary of both the old period and the new.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from csemrt._core.utc import BEFORE_ALL, NS
from csemrt.waveforms import SwitchTable

# Periods such as 4 s and 5.08 s share a boundary only every 508 s. Rather than wait longer than
# this, the old table stops on its own boundary and the new one starts on its own.
_LONGEST_WAIT_NS = Fraction(60 * NS)


@dataclass(frozen=True, slots=True)
class ScheduleEntry:
    """One entry of the schedule: the table that runs from a time on, or None for off.

    ``harmonics`` are those to stack. If empty they are the survey's, so that reprocessing can
    change them.
    """

    from_ns: int
    table: SwitchTable | None
    harmonics: tuple[int, ...] = ()

    def same_as(self, other: "ScheduleEntry") -> bool:
        """Whether the two differ in their time alone."""
        return (self.table, self.harmonics) == (other.table, other.harmonics)


def in_force(entries: Sequence[ScheduleEntry], t_ns: int) -> ScheduleEntry | None:
    """The last of these entries, which are in order of time, to have begun by ``t_ns``."""
    index = bisect_right(entries, t_ns, key=lambda entry: entry.from_ns)
    return entries[index - 1] if index else None


def plan(
    wanted: Iterable[ScheduleEntry], running: ScheduleEntry, earliest_ns: int, origin_ns: int = 0
) -> list[ScheduleEntry]:
    """The changes, none before ``earliest_ns``, that lead from ``running`` through ``wanted``.

    Each comes on the first boundary at or after its time, and is dropped if by then it has been
    overtaken by the next. Of two that are wanted at one time, the later in ``wanted`` wins.
    """
    ordered = sorted(wanted, key=lambda entry: entry.from_ns)
    changes: list[ScheduleEntry] = []
    for index, entry in enumerate(ordered):
        before = changes[-1] if changes else running
        if entry.same_as(before):
            continue
        at_ns = max(entry.from_ns, earliest_ns, before.from_ns + 1)
        steps = _steps(before, entry, at_ns, origin_ns)
        if index + 1 == len(ordered) or steps[-1].from_ns < ordered[index + 1].from_ns:
            changes += steps
    return changes


def exact_period_ns(table: SwitchTable) -> Fraction:
    """A table's period as a fraction.

    A third of a second, rounded, would be off the grid by seconds since 1970.
    """
    return Fraction(table.period_s).limit_denominator(10**7) * NS


def origin_of(entry: ScheduleEntry, origin_ns: int) -> int:
    """The origin of an entry's periods: the survey's, unless others started it off that grid."""
    if entry.table is None or entry.from_ns == BEFORE_ALL:
        return origin_ns
    period_ns = exact_period_ns(entry.table)
    if next_boundary(entry.from_ns, period_ns, origin_ns) == entry.from_ns:
        return origin_ns
    return origin_ns + round((entry.from_ns - origin_ns) % period_ns)


def next_boundary(t_ns: int, period_ns: Fraction, origin_ns: int) -> int:
    """The first boundary of a period at or after a time."""
    return origin_ns + math.floor(math.ceil((t_ns - origin_ns) / period_ns) * period_ns)


def _steps(
    old: ScheduleEntry, new: ScheduleEntry, at_ns: int, origin_ns: int
) -> list[ScheduleEntry]:
    first, second = (
        exact_period_ns(t) for t in (old.table or new.table, new.table or old.table) if t
    )
    common_ns = first * (first / second).denominator
    old_origin_ns = origin_of(old, origin_ns)
    if old_origin_ns == origin_ns and common_ns <= max(_LONGEST_WAIT_NS, first, second):
        return [replace(new, from_ns=next_boundary(at_ns, common_ns, origin_ns))]
    stop = ScheduleEntry(next_boundary(at_ns, first, old_origin_ns), None)
    start = replace(new, from_ns=next_boundary(stop.from_ns, second, origin_ns))
    if new.table is None:
        return [stop]
    return [start] if start.from_ns == stop.from_ns else [stop, start]
