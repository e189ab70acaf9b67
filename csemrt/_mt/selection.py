"""Decide which reference channels to trust for a stack, and say why not the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from csemrt._core.arrays import Complex, Index, Mask
from csemrt._mt.leakage import LeakageTest
from csemrt._mt.modes import ReferenceModes
from csemrt._mt.segments import ReferenceSegment, SourceCurrent, reference_spectra
from csemrt._signal.windows import SpectraLayout, Windows, WindowState

FEWEST_DOF = 8
_TOO_MANY = 1 / 3  # of the windows: fewer are repaired, or left out
_WINDOWS_TO_JOIN = 40  # that a channel must share with the rest, unless they too are new


class ReferenceFault(StrEnum):
    """Why a reference channel is set aside."""

    HEARS_TRANSMITTER = "hears_transmitter"
    TOO_NEAR = "too_near"
    SPIKES = "spikes"
    FLAT = "flat"
    CLIPPED = "clipped"
    SILENT = "silent"
    UNTRAINED = "untrained"


@dataclass(frozen=True, slots=True)
class ReferenceSelection:
    """The trusted ``channels``, if any, and the ``sources`` [column, source, window] in them.

    The sources hold in the ``sound`` windows. ``spiked`` names trusted channels that were set
    aside for a window or a few.
    """

    faults: dict[int, ReferenceFault]
    channels: tuple[int, ...]
    spiked: tuple[int, ...]
    sources: Complex
    sound: Mask


class ReferenceSelector:
    """All reference channels, with their ``segments`` and the number of the station of each."""

    def __init__(
        self, segments: Sequence[ReferenceSegment], stations: Index, layout: SpectraLayout
    ) -> None:
        self._segments, self._stations, self._layout = segments, stations, layout
        self._whole = np.concatenate([segment.whole for segment in segments], axis=1)
        self._learnt: dict[tuple[int, ...], tuple[ReferenceModes, LeakageTest]] = {}

    def field(self, channels: Sequence[int]) -> ReferenceModes:
        return self._learn(list(channels))[0]

    def judge(
        self,
        windows: Windows,
        source: SourceCurrent,
        earlier: int,
        barred: dict[int, ReferenceFault],
        spare: Mask,
    ) -> ReferenceSelection:
        """Judge the windows under a stack, which follow the first ``earlier`` segments.

        The ``barred`` channels are out already. The ``spare`` ones [channel] are expected to hear
        the transmitter now and then, so they are the first to be suspected.
        """
        faults = barred | _outages(windows.state)
        now = ReferenceSegment.of(windows, source, windows.state.shape[1])
        values, present = reference_spectra(windows), windows.state == WindowState.GOOD
        suspects = set(self._stations[spare].tolist())
        while channels := self._trained(faults):
            field, leakage = self._learn(channels)
            if field.dof < max(FEWEST_DOF, len(channels) + 2):
                faults[channels[-1]] = ReferenceFault.UNTRAINED
                continue
            if contaminated := leakage.contaminated(now.take(channels), earlier, suspects):
                if not suspects.issuperset(contaminated):  # the spares were blamed for its line
                    faults = {
                        c: fault
                        for c, fault in faults.items()
                        if not (spare[c] and fault == ReferenceFault.HEARS_TRANSMITTER)
                    }
                heard = np.flatnonzero(np.isin(self._stations, contaminated)).tolist()
                faults |= {c: ReferenceFault.HEARS_TRANSMITTER for c in heard if c in channels}
                continue
            spikes = field.spikes(values[channels], present[channels])
            if spikes.mean(axis=1).max() >= _TOO_MANY:
                faults[channels[spikes.sum(axis=1).argmax()]] = ReferenceFault.SPIKES
                continue
            repaired, sound = field.repair(values[channels], present[channels] & ~spikes)
            spiked = tuple(np.compress(spikes.any(axis=1), channels).tolist())
            sources = field.sources(repaired)
            # A steady line at any harmonic, such as a logger's tick, gives the ramps a mean.
            slopes = sources[: len(source.sent), field.modes :]
            slopes -= (slopes @ sound)[..., None] / max(sound.sum(), 1)
            return ReferenceSelection(faults, tuple(channels), spiked, sources, sound)
        return ReferenceSelection(faults, (), (), values[:0], present[0] & False)

    def _trained(self, faults: dict[int, ReferenceFault]) -> list[int]:
        """The faultless channels, less those that would leave too little to learn from."""
        channels = [c for c in range(len(self._stations)) if c not in faults]
        counts = self._whole.sum(axis=1)
        while len(channels) > 1:
            shared = self._whole[channels].all(axis=0).sum()
            if shared >= min(_WINDOWS_TO_JOIN, 0.6 * counts[channels].max()):
                break
            faults[channels.pop(counts[channels].argmin())] = ReferenceFault.UNTRAINED
        return channels

    def _learn(self, channels: list[int]) -> tuple[ReferenceModes, LeakageTest]:
        key = tuple(channels)
        if key not in self._learnt:
            segments = [segment.take(channels) for segment in self._segments]
            field = ReferenceModes(segments, self._layout)
            self._learnt[key] = field, LeakageTest(field, self._stations[channels], segments)
        return self._learnt[key]


def _outages(state: Index) -> dict[int, ReferenceFault]:
    """The channels that lack too many windows, though the others had them or there are none."""
    faults = {}
    for channel in np.flatnonzero((state != WindowState.GOOD).mean(axis=1) >= _TOO_MANY).tolist():
        commonest = np.bincount(state[channel])[1:].argmax() + 1
        named = {WindowState.FLAT: ReferenceFault.FLAT, WindowState.CLIPPED: ReferenceFault.CLIPPED}
        faults[channel] = named.get(int(commonest), ReferenceFault.SILENT)
    return faults
