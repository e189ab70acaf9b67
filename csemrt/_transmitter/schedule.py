"""The transmitter's schedule, and the limits that each of its tables must meet."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import BEFORE_ALL, iso
from csemrt._transmitter.entries import ScheduleEntry, in_force, plan
from csemrt._transmitter.journal import Journal
from csemrt.waveforms import SwitchTable, switch_table

_SLACK = 1e-9  # for rounding in a limit that is met exactly


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What the transmitter can send.

    ``max_mean`` and ``max_duty`` are fractions; ``min_time_s`` is the shortest pulse.
    """

    clock_hz: float | None = None
    max_mean: float = 0.0
    max_duty: float = 1.0
    min_time_s: float = 0.0
    min_switch_time_s: float = 0.0
    min_period_s: float = 0.0
    max_period_s: float = math.inf
    max_segments: int | None = None

    def admit(self, table: SwitchTable) -> SwitchTable:
        """Convert a table to the transmitter's own ticks, or raise an error with every reason."""
        reasons = self._exceeded(table)
        scale = (self.clock_hz or table.clock_hz) / table.clock_hz
        lengths = [ticks * scale for ticks, _ in table.segments]
        if not all(math.isclose(ticks, round(ticks), rel_tol=_SLACK) for ticks in lengths):
            reasons.append(_off_the_ticks(table, self.clock_hz or table.clock_hz))
        if reasons:
            what = f"waveform {table.name}" if table.name else "the table"
            raise CsemrtError(f"{what} is beyond the transmitter's limits: {'; '.join(reasons)}")
        segments = tuple((round(ticks * scale), level) for ticks, level in table.segments)
        return SwitchTable(segments, self.clock_hz or table.clock_hz, table.name)

    def _exceeded(self, table: SwitchTable) -> list[str]:
        most = [
            ("mean", abs(table.mean), "max_mean", self.max_mean),
            ("duty", table.duty, "max_duty", self.max_duty),
            ("period", table.period_s, "max_period_s", self.max_period_s),
            ("length", len(table.segments), "max_segments", self.max_segments or math.inf),
        ]
        least = [
            ("shortest pulse", table.shortest_s, "min_time_s", self.min_time_s),
            ("time off at a reversal", table.gap_s, "min_switch_time_s", self.min_switch_time_s),
            ("period", table.period_s, "min_period_s", self.min_period_s),
        ]
        return [
            f"its {what}, {value:.6g}, is over {key} = {limit:g}"
            for what, value, key, limit in most
            if value > limit * (1 + _SLACK)
        ] + [
            f"its {what}, {value:.6g}, is under {key} = {limit:g}"
            for what, value, key, limit in least
            if value < limit * (1 - _SLACK)
        ]


def _off_the_ticks(table: SwitchTable, clock_hz: float) -> str:
    lengths = [ticks for ticks, _ in table.segments]
    step_s = sum(lengths) // math.gcd(*lengths) / clock_hz
    nearest_s = max(round(table.period_s / step_s), 1) * step_s
    return (
        f"its switches do not fall on ticks of clock_hz = {clock_hz:g} (the nearest period at "
        f"which this shape does is {nearest_s:.10g} s)"
    )


@dataclass(frozen=True, kw_only=True)
class TransmitterSchedule:
    """The schedule that the survey file gives. ``entries`` starts with its ``waveform``, if any.

    ``period_s``, ``harmonics`` and ``gap_s`` are for an order that leaves them out. ``vet`` refuses
    a table and harmonics that could not be stacked.
    """

    period_s: float
    harmonics: tuple[int, ...] = field(compare=False)
    gap_s: float = 0.0
    origin_ns: int = 0
    limits: Limits | None = None
    entries: tuple[ScheduleEntry, ...] = ()
    vet: Callable[[SwitchTable, Sequence[int]], None] = field(
        default=lambda table, harmonics: None, compare=False
    )

    def make_entry(
        self,
        from_ns: int,
        waveform: str,
        period_s: float | None = None,
        harmonics: Sequence[int] | None = None,
        gap_s: float | None = None,
    ) -> ScheduleEntry:
        """Turn a user's words into an entry that is within the limits."""
        if waveform.strip().lower() == "off":
            if period_s or harmonics or gap_s:
                raise CsemrtError("off takes no period, harmonics or switching time")
            return ScheduleEntry(from_ns, None)
        table = switch_table(
            waveform,
            self.period_s if period_s is None else period_s,
            gap_s=self.gap_s if gap_s is None else gap_s,
        )
        if self.limits:
            # The survey's own waveform has its period beside it.
            implied = period_s is None and from_ns != BEFORE_ALL
            if implied and self.limits.clock_hz and ":" in waveform:
                _refuse_stretching(waveform, self.limits.clock_hz, self.period_s)
            table = self.limits.admit(table)
        for harmonic in harmonics or ():
            if not table.spectrum(harmonic):
                raise CsemrtError(f"{table.name or 'the table'} has no harmonic {harmonic}")
        chosen = tuple(dict.fromkeys(harmonics or ()))
        self.vet(table, chosen or self.harmonics)
        return ScheduleEntry(from_ns, table, chosen)

    def adopt(self, from_ns: int, table: SwitchTable | None) -> ScheduleEntry:
        """An entry for a table that was found running."""
        for entry in self.entries:
            if entry.table == table:
                return ScheduleEntry(from_ns, entry.table, entry.harmonics)
        return ScheduleEntry(from_ns, table)

    def wanted(self, journal: Journal, trial: Sequence[ScheduleEntry] = ()) -> list[ScheduleEntry]:
        """What is declared, in order of time. At one time, an order overrides the survey file."""
        return sorted([*self.entries, *journal.declarations, *trial], key=lambda s: s.from_ns)

    def declared(
        self, journal: Journal, trial: Sequence[ScheduleEntry] = ()
    ) -> list[ScheduleEntry]:
        """The history of a transmitter that others run to this schedule."""
        wanted = self.wanted(journal, trial)
        if wanted and wanted[0].from_ns == BEFORE_ALL:
            return [wanted[0], *plan(wanted[1:], wanted[0], BEFORE_ALL, self.origin_ns)]
        # What runs first is not known, but its period is. No order can be the same as this.
        unknown = ScheduleEntry(BEFORE_ALL, switch_table("square", self.period_s), (0,))
        return plan(wanted, unknown, BEFORE_ALL, self.origin_ns)

    def history(self, journal: Journal, trial: Sequence[ScheduleEntry] = ()) -> list[ScheduleEntry]:
        """What ran when: as the transmitter confirmed it, and with no driver as declared."""
        (_, driven_ns), *later = journal.undriven
        confirmed = journal.history.entries()
        driven_ns = min([driven_ns, *(entry.from_ns for entry in confirmed[:1])])
        declared = [
            entry
            for entry in self.declared(journal, trial)
            if entry.from_ns < driven_ns or any(a <= entry.from_ns < b for a, b in later)
        ]
        return sorted(declared + confirmed, key=lambda entry: entry.from_ns)


def _refuse_stretching(notation: str, clock_hz: float, usual_s: float) -> None:
    """Refuse a table whose own length is not the survey's period.

    A table designed for 8 s, pasted without its period, would run at 4 s unnoticed.
    """
    own_s = switch_table(notation, clock_hz=clock_hz).period_s
    if not math.isclose(own_s, usual_s, rel_tol=1e-9):
        raise CsemrtError(
            f"the table lasts {own_s:g} s at clock_hz = {clock_hz:g}, but the survey's period is "
            f"{usual_s:g} s: give the period that you mean"
        )


def span_entries(
    entry: ScheduleEntry, until_ns: int, wanted: list[ScheduleEntry]
) -> list[ScheduleEntry]:
    """An entry, and the return at its end to whatever would have been running."""
    if until_ns <= entry.from_ns:
        raise CsemrtError(f"the span ends at {iso(until_ns)}, which is not after its start")
    if within := [s for s in wanted if entry.from_ns < s.from_ns < until_ns]:
        raise CsemrtError(
            f"another change is scheduled within the span, at {iso(within[0].from_ns)}"
        )
    after = in_force(wanted, until_ns)
    if after is None and entry.table is None:
        raise CsemrtError("there is no waveform to return to: name one in [transmitter]")
    return [entry, replace(after or ScheduleEntry(0, None), from_ns=until_ns)]
