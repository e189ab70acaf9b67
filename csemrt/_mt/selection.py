"""Selects the reference channels to use for a stack, and names the fault of each other one."""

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
    """The reference ``channels`` chosen for a stack, and their ``sources``.

    ``sources`` is [column, source, window], and holds in the ``sound`` windows. ``spiked`` names
    chosen channels that were set aside for a window or a few.
    """

    faults: dict[int, ReferenceFault]
    channels: tuple[int, ...]
    spiked: tuple[int, ...]
    sources: Complex
    sound: Mask


class ReferenceSelector:
    """Chooses the usable reference channels, from one run of training ``segments``.

    ``stations`` [channel] is the number of each channel's station.
    """

    def __init__(
        self, segments: Sequence[ReferenceSegment], stations: Index, layout: SpectraLayout
    ) -> None:
        self._segments, self._stations, self._layout = segments, stations, layout
        self._whole = np.concatenate([segment.whole for segment in segments], axis=1)
        self._fits: dict[tuple[int, ...], tuple[ReferenceModes, LeakageTest]] = {}

    def modes(self, channels: Sequence[int]) -> ReferenceModes:
        return self._fit(list(channels))[0]

    def select(
        self,
        windows: Windows,
        source: SourceCurrent,
        earlier: int,
        excluded: dict[int, ReferenceFault],
        spare: Mask,
    ) -> ReferenceSelection:
        """Choose channels for a stack's windows, which follow the first ``earlier`` segments.

        The ``excluded`` channels are out already. The ``spare`` ones [channel] are expected to pick
        up the transmitter now and then, so they are the first to be suspected.
        """
        faults = excluded | _outages(windows.state)
        now = ReferenceSegment.of(windows, source, windows.state.shape[1])
        values, present = reference_spectra(windows), windows.state == WindowState.GOOD
        suspects = set(self._stations[spare].tolist())
        while channels := self._trained(faults):
            modes, leakage = self._fit(channels)
            if modes.dof < max(FEWEST_DOF, len(channels) + 2):
                faults[channels[-1]] = ReferenceFault.UNTRAINED
                continue
            if contaminated := leakage.contaminated(now.take(channels), earlier, suspects):
                if not suspects.issuperset(contaminated):  # its line was put down to the spares
                    faults = {
                        c: fault
                        for c, fault in faults.items()
                        if not (spare[c] and fault == ReferenceFault.HEARS_TRANSMITTER)
                    }
                leaking = np.flatnonzero(np.isin(self._stations, contaminated)).tolist()
                faults |= {c: ReferenceFault.HEARS_TRANSMITTER for c in leaking if c in channels}
                continue
            spikes = modes.spikes(values[channels], present[channels])
            if spikes.mean(axis=1).max() >= _TOO_MANY:
                faults[channels[spikes.sum(axis=1).argmax()]] = ReferenceFault.SPIKES
                continue
            repaired, sound = modes.repair(values[channels], present[channels] & ~spikes)
            spiked = tuple(np.compress(spikes.any(axis=1), channels).tolist())
            sources = modes.sources(repaired)
            # A steady line at any harmonic, such as a logger's tick, gives the ramps a mean.
            slopes = sources[: len(source.sent), modes.count :]
            slopes -= (slopes @ sound)[..., None] / max(sound.sum(), 1)
            return ReferenceSelection(faults, tuple(channels), spiked, sources, sound)
        return ReferenceSelection(faults, (), (), values[:0], present[0] & False)

    def _trained(self, faults: dict[int, ReferenceFault]) -> list[int]:
        """The faultless channels, less those that would leave too little to train on."""
        channels = [c for c in range(len(self._stations)) if c not in faults]
        counts = self._whole.sum(axis=1)
        while len(channels) > 1:
            shared = self._whole[channels].all(axis=0).sum()
            if shared >= min(_WINDOWS_TO_JOIN, 0.6 * counts[channels].max()):
                break
            faults[channels.pop(counts[channels].argmin())] = ReferenceFault.UNTRAINED
        return channels

    def _fit(self, channels: list[int]) -> tuple[ReferenceModes, LeakageTest]:
        key = tuple(channels)
        if key not in self._fits:
            segments = [segment.take(channels) for segment in self._segments]
            modes = ReferenceModes(segments, self._layout)
            self._fits[key] = modes, LeakageTest(modes, self._stations[channels], segments)
        return self._fits[key]


def _outages(state: Index) -> dict[int, ReferenceFault]:
    """The channels that lack too many windows, though the others had them or there are none."""
    faults = {}
    for channel in np.flatnonzero((state != WindowState.GOOD).mean(axis=1) >= _TOO_MANY).tolist():
        commonest = np.bincount(state[channel])[1:].argmax() + 1
        named = {WindowState.FLAT: ReferenceFault.FLAT, WindowState.CLIPPED: ReferenceFault.CLIPPED}
        faults[channel] = named.get(int(commonest), ReferenceFault.SILENT)
    return faults
