"""What the transmitter is wanted to do: the survey file's schedule, and the operator's orders."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from csemrt import CsemrtError
from csemrt._engine.settings import BEFORE_ALL
from csemrt._transmitter.limits import Limits
from csemrt._transmitter.schedule import Setting, in_force, plan
from csemrt._utc import iso
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_daemon._transmitter.journal import Journal


@dataclass(frozen=True, kw_only=True)
class Agenda:
    """The survey file's part. ``schedule`` starts with its ``waveform``, if it names one.

    ``period_s``, ``harmonics`` and ``gap_s`` are for an order that leaves them out. ``vet`` refuses
    a table and harmonics that could not be stacked.
    """

    period_s: float
    harmonics: tuple[int, ...] = field(compare=False)
    gap_s: float = 0.0
    origin_ns: int = 0
    limits: Limits | None = None
    schedule: tuple[Setting, ...] = ()
    vet: Callable[[SwitchTable, Sequence[int]], None] = field(
        default=lambda table, harmonics: None, compare=False
    )

    def setting(
        self,
        from_ns: int,
        waveform: str,
        period_s: float | None = None,
        harmonics: Sequence[int] | None = None,
        gap_s: float | None = None,
    ) -> Setting:
        """Turn a user's words into a setting that is within the limits."""
        if waveform.strip().lower() == "off":
            if period_s or harmonics or gap_s:
                raise CsemrtError("off takes no period, harmonics or switching time")
            return Setting(from_ns, None)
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
        return Setting(from_ns, table, chosen)

    def adopt(self, from_ns: int, table: SwitchTable | None) -> Setting:
        """A setting for a table that was found running."""
        for setting in self.schedule:
            if setting.table == table:
                return Setting(from_ns, setting.table, setting.harmonics)
        return Setting(from_ns, table)

    def wanted(self, journal: Journal, trial: Sequence[Setting] = ()) -> list[Setting]:
        """What is declared, in order of time. At one time, an order overrides the survey file."""
        return sorted([*self.schedule, *journal.declarations, *trial], key=lambda s: s.from_ns)

    def declared(self, journal: Journal, trial: Sequence[Setting] = ()) -> list[Setting]:
        """The history of a transmitter that others run to this schedule."""
        wanted = self.wanted(journal, trial)
        if wanted and wanted[0].from_ns == BEFORE_ALL:
            return [wanted[0], *plan(wanted[1:], wanted[0], BEFORE_ALL, self.origin_ns)]
        # What runs first is not known, but its period is. No order can be the same as this.
        unknown = Setting(BEFORE_ALL, switch_table("square", self.period_s), (0,))
        return plan(wanted, unknown, BEFORE_ALL, self.origin_ns)

    def history(self, journal: Journal, trial: Sequence[Setting] = ()) -> list[Setting]:
        """What ran when: as the transmitter confirmed it, and with no driver as declared."""
        (_, driven_ns), *later = journal.undriven
        confirmed = journal.history.settings()
        driven_ns = min([driven_ns, *(setting.from_ns for setting in confirmed[:1])])
        declared = [
            setting
            for setting in self.declared(journal, trial)
            if setting.from_ns < driven_ns or any(a <= setting.from_ns < b for a, b in later)
        ]
        return sorted(declared + confirmed, key=lambda setting: setting.from_ns)


def _refuse_stretching(notation: str, clock_hz: float, usual_s: float) -> None:
    """A table designed for 8 s, pasted without its period, would run at 4 s unnoticed."""
    own_s = switch_table(notation, clock_hz=clock_hz).period_s
    if not math.isclose(own_s, usual_s, rel_tol=1e-9):
        raise CsemrtError(
            f"the table lasts {own_s:g} s at clock_hz = {clock_hz:g}, but the survey's period is "
            f"{usual_s:g} s: give the period that you mean"
        )


def span(setting: Setting, until_ns: int, wanted: list[Setting]) -> list[Setting]:
    """A setting, and the return at its end to whatever would have been running."""
    if until_ns <= setting.from_ns:
        raise CsemrtError(f"the span ends at {iso(until_ns)}, which is not after its start")
    if within := [s for s in wanted if setting.from_ns < s.from_ns < until_ns]:
        raise CsemrtError(
            f"another change is scheduled within the span, at {iso(within[0].from_ns)}"
        )
    after = in_force(wanted, until_ns)
    if after is None and setting.table is None:
        raise CsemrtError("there is no waveform to return to: name one in [transmitter]")
    return [setting, replace(after or Setting(0, None), from_ns=until_ns)]
