"""From what the transmitter ran when, to the stretches of time that the engine stacks apart."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL, Assumed, Regime
from csemrt._errors import CsemrtError
from csemrt._transmitter.schedule import Setting, origin_of
from csemrt._transmitter.snapshot import Snapshot
from csemrt.waveforms import SwitchTable

MOST_SEGMENTS_SPELT = 256


@dataclass(frozen=True, kw_only=True)
class Unrecorded:
    """What stands for a current whose waveform is not recorded. See `Assumed`.

    The antenna's current is ``polarity`` times the table or its snapshot, ``lag_s`` later.
    """

    current_a: float | None = None
    snapshots: Mapping[SwitchTable, Snapshot] = field(default_factory=dict)
    polarity: int = 1
    lag_s: float = 0.0

    def assume(self, table: SwitchTable, harmonics: Sequence[int]) -> Assumed:
        snapshot = self.snapshots.get(table)
        try:
            spectrum = (snapshot or table).spectrum(harmonics)
        except CsemrtError as error:
            raise CsemrtError(f"the snapshot of {label(table)}: {error}") from None
        delay = np.exp(-2j * np.pi * np.array(harmonics) / table.period_s * self.lag_s)
        spectrum = spectrum * delay * self.polarity
        return Assumed(
            tuple(spectrum.tolist()), "snapshot" if snapshot else "table", self.current_a
        )


def label(table: SwitchTable) -> str:
    """Its name, or else its segments, or for a long table their checksum."""
    if table.name or len(table.segments) <= MOST_SEGMENTS_SPELT:
        return table.name or str(table)
    return f"table {zlib.crc32(str(table).encode()):08X}"


def regimes_of(
    history: Sequence[Setting], first: Regime, unrecorded: Unrecorded | None
) -> tuple[Regime, ...]:
    """``first`` holds until the history says otherwise.

    Switching off ends no regime: the periods keep their grid, on which the natural field is
    learned, and the stacks keep their boundaries if the same table comes back.
    """
    regimes, running = [first], None
    for setting in history:
        table, harmonics = setting.table, setting.harmonics or first.harmonics
        if table is None:
            continue
        origin_ns = origin_of(setting, first.origin_ns)
        if (table, harmonics, origin_ns) == running:
            continue
        running = table, harmonics, origin_ns
        regime = Regime(
            first.period_s if setting.from_ns == BEFORE_ALL else table.period_s,
            harmonics,
            label(table),
            origin_ns,
            setting.from_ns,
            assumed=unrecorded.assume(table, harmonics) if unrecorded else None,
        )
        regimes[-1] = replace(regimes[-1], until_ns=setting.from_ns)
        regimes.append(regime)
    ends = [*history, Setting(AFTER_ALL, None)]
    off = [(s.from_ns, after.from_ns) for s, after in pairwise(ends) if s.table is None]
    return tuple(_with_off(r, off) for r in regimes if r.from_ns < r.until_ns)


def first_difference(old: Sequence[Regime], new: Sequence[Regime]) -> int:
    """The time before which both give the same windows; `AFTER_ALL` if they always do."""
    for one, other in zip(old, new, strict=False):
        if one == other:
            continue
        if _bare(one) != _bare(other):
            return one.from_ns
        switches = _switches(one) ^ _switches(other)
        if one.until_ns != other.until_ns:
            switches.add(min(one.until_ns, other.until_ns))
        if switches:
            return min(switches)
    return AFTER_ALL


def _with_off(regime: Regime, off: Sequence[tuple[int, int]]) -> Regime:
    if regime.assumed is None:
        return regime
    spans = tuple(s for s in off if s[0] < regime.until_ns and s[1] > regime.from_ns)
    return replace(regime, assumed=replace(regime.assumed, off=spans))


def _bare(regime: Regime) -> Regime:
    assumed = regime.assumed and replace(regime.assumed, off=())
    return replace(regime, until_ns=AFTER_ALL, assumed=assumed)


def _switches(regime: Regime) -> set[int]:
    return {t_ns for span in (regime.assumed.off if regime.assumed else ()) for t_ns in span}
