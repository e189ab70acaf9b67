"""Divides the transmitter's history into waveform epochs, which the engine stacks apart."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.settings import NominalCurrentSettings, WaveformEpoch
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._transmitter.comparison import Snapshot
from csemrt._transmitter.entries import ScheduleEntry, origin_of
from csemrt.waveforms import SwitchTable

MOST_SEGMENTS_SPELT = 256


@dataclass(frozen=True, kw_only=True)
class UnrecordedCurrent:
    """What stands for a current whose waveform is not recorded. See `NominalCurrentSettings`.

    The antenna's current is ``polarity`` times the table or its snapshot, ``lag_s`` later.
    """

    current_a: float | None = None
    snapshots: Mapping[SwitchTable, Snapshot] = field(default_factory=dict)
    polarity: int = 1
    lag_s: float = 0.0

    def nominal_for(self, table: SwitchTable, harmonics: Sequence[int]) -> NominalCurrentSettings:
        snapshot = self.snapshots.get(table)
        try:
            spectrum = (snapshot or table).spectrum(harmonics)
        except CsemrtError as error:
            raise CsemrtError(f"the snapshot of {label(table)}: {error}") from None
        delay = np.exp(-2j * np.pi * np.array(harmonics) / table.period_s * self.lag_s)
        spectrum = spectrum * delay * self.polarity
        return NominalCurrentSettings(
            tuple(spectrum.tolist()), "snapshot" if snapshot else "table", self.current_a
        )


def label(table: SwitchTable) -> str:
    """A table's name, or else its segments, or for a long table their checksum."""
    if table.name or len(table.segments) <= MOST_SEGMENTS_SPELT:
        return table.name or str(table)
    return f"table {zlib.crc32(str(table).encode()):08X}"


def epochs_of(
    history: Sequence[ScheduleEntry], first: WaveformEpoch, unrecorded: UnrecordedCurrent | None
) -> tuple[WaveformEpoch, ...]:
    """The epochs of a history. ``first`` holds until the history says otherwise.

    Switching off ends no epoch: the periods keep their grid, on which MT subtraction is trained,
    and the stacks keep their boundaries if the same table comes back.
    """
    epochs, running = [first], None
    for entry in history:
        table, harmonics = entry.table, entry.harmonics or first.harmonics
        if table is None:
            continue
        origin_ns = origin_of(entry, first.origin_ns)
        if (table, harmonics, origin_ns) == running:
            continue
        running = table, harmonics, origin_ns
        epoch = WaveformEpoch(
            first.period_s if entry.from_ns == BEFORE_ALL else table.period_s,
            harmonics,
            label(table),
            origin_ns,
            entry.from_ns,
            nominal=unrecorded.nominal_for(table, harmonics) if unrecorded else None,
        )
        epochs[-1] = replace(epochs[-1], until_ns=entry.from_ns)
        epochs.append(epoch)
    ends = [*history, ScheduleEntry(AFTER_ALL, None)]
    off = [(s.from_ns, after.from_ns) for s, after in pairwise(ends) if s.table is None]
    return tuple(_with_off(r, off) for r in epochs if r.from_ns < r.until_ns)


def first_difference(old: Sequence[WaveformEpoch], new: Sequence[WaveformEpoch]) -> int:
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


def _with_off(epoch: WaveformEpoch, off: Sequence[tuple[int, int]]) -> WaveformEpoch:
    if epoch.nominal is None:
        return epoch
    spans = tuple(s for s in off if s[0] < epoch.until_ns and s[1] > epoch.from_ns)
    return replace(epoch, nominal=replace(epoch.nominal, off=spans))


def _bare(epoch: WaveformEpoch) -> WaveformEpoch:
    nominal = epoch.nominal and replace(epoch.nominal, off=())
    return replace(epoch, until_ns=AFTER_ALL, nominal=nominal)


def _switches(epoch: WaveformEpoch) -> set[int]:
    return {t_ns for span in (epoch.nominal.off if epoch.nominal else ()) for t_ns in span}
