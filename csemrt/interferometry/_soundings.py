"""What interferometry needs of each stack: its offset, the antenna's attitude, and E and H."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Complex, Mask, Real
from csemrt._errors import CsemrtError
from csemrt._records import Stack
from csemrt.interferometry._grid import MU_0

NO_NAVIGATION, NO_FREQUENCY, CLIPPED = "no navigation", "other frequencies", "clipped"
NO_ELECTRIC, NO_MAGNETIC = "no Ex and Ey", "no Hx and Hy"

_ROTATED = ("E_inline", "E_crossline", "B_inline", "B_crossline")


@dataclass(frozen=True, slots=True, eq=False)
class Soundings:
    """One row for each navigated stack. Horizontal vectors are complex: north + i · east.

    ``offsets_m`` is receiver minus source, ``headings`` the antenna's unit vector, and ``fields``
    [stack, 4] holds E and H, inline then crossline; NaN where there is none.
    """

    offsets_m: Complex
    headings: Complex
    dips_deg: Real
    heights_m: Real
    fields: Complex

    def __getitem__(self, chosen: Mask) -> "Soundings":
        return Soundings(*(getattr(self, name)[chosen] for name in self.__slots__))

    def __len__(self) -> int:
        return len(self.offsets_m)


class Collector:
    """Takes stacks one at a time, so that a survey's records never sit in memory together.

    ``left_out`` counts the stacks that are of no use, by reason. ``lacking`` maps the reasons that
    concern a component to one station's name and channels.
    """

    def __init__(self, freq_hz: float | None) -> None:
        self.freq_hz = freq_hz
        self.stacks = 0
        self.length_m = 0.0
        self.receivers: set[str] = set()
        self.left_out: Counter[str] = Counter()
        self.lacking: dict[str, str] = {}
        self._offered_hz: set[float] = set()
        self._geometry, self._fields = array("d"), array("d")

    def collect(self, stacks: Iterable[Stack]) -> Soundings:
        for stack in stacks:
            self.stacks += 1
            if reason := self._add(stack):
                self.left_out[reason] += 1
        if self.stacks and self.left_out[NO_FREQUENCY] == self.stacks:
            offered = ", ".join(f"{freq_hz:g}" for freq_hz in sorted(self._offered_hz))
            raise CsemrtError(f"no stack holds {self.freq_hz:g} Hz: choose from {offered}")
        north, east, azimuths_deg, dips_deg, heights_m = np.reshape(self._geometry, (-1, 5)).T
        fields = np.array(self._fields).view(complex).reshape(-1, 4) / [1, 1, MU_0, MU_0]
        headings = np.exp(1j * np.radians(azimuths_deg))
        return Soundings(north + 1j * east, headings, dips_deg, heights_m, fields)

    def _add(self, stack: Stack) -> str | None:
        """Keep a stack's row, and return why it cannot be used, if so."""
        index = self._find_frequency(stack.freqs_hz.tolist())
        if index is None:
            return NO_FREQUENCY
        source, receiver = stack.source.pose, stack.pose
        if source is None or receiver is None or source.azimuth_deg is None:
            return NO_NAVIGATION
        values, reason = _read_fields(stack, index)
        for value in values:
            self._fields.extend((value.real, value.imag))
        offset_m = receiver.north_m - source.north_m, receiver.east_m - source.east_m
        height_m = receiver.depth_m - source.depth_m
        self._geometry.extend((*offset_m, source.azimuth_deg, source.dip_deg or 0.0, height_m))
        self.length_m = stack.source.length_m
        if reason is None:
            self.receivers.add(stack.station)
        elif reason != CLIPPED:
            for kind, value in ((NO_ELECTRIC, sum(values[:2])), (NO_MAGNETIC, sum(values[2:]))):
                if not np.isfinite(value) and kind not in self.lacking:
                    self.lacking[kind] = f"{stack.station} has {', '.join(stack.channels)}"
        return reason

    def _find_frequency(self, freqs_hz: list[float]) -> int | None:
        if self.freq_hz is None:
            self.freq_hz = min(freqs_hz)
        for index, freq_hz in enumerate(freqs_hz):
            if math.isclose(freq_hz, self.freq_hz, rel_tol=1e-4):
                self.freq_hz = freq_hz
                return index
        self._offered_hz.update(freqs_hz)
        return None


def _read_fields(stack: Stack, index: int) -> tuple[list[complex], str | None]:
    """The rotated components, after MT subtraction where there was any, and what is amiss."""
    values, reason = [], None
    for name in _ROTATED:
        channel = stack.rotated.get(name)
        value = complex((channel.cleaned or channel).tf[index]) if channel else complex("nan")
        if channel and CLIPPED in channel.flags:
            value, reason = complex("nan"), reason or CLIPPED
        elif not math.isfinite(abs(value)):
            reason = reason or (NO_ELECTRIC if name.startswith("E") else NO_MAGNETIC)
        values.append(value)
    return values, reason
