"""The current of a transmitter that records no waveform: a known shape times a level."""

from bisect import bisect_left, bisect_right

import numpy as np

from csemrt._core.arrays import Mask, Real
from csemrt._core.records import Block
from csemrt._core.settings import NominalCurrentSettings, TransmitterSettings
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._engine.grid import Grid
from csemrt._signal.current import Current
from csemrt._signal.windows import WindowState

# Scripps's transmitter gives a reading about every 3 s, and at worst every 10 s.
HOLD_NS = 10 * NS
BRIDGE_NS = 30 * NS
# Judgements.
_OFF_SHARE = 0.02  # of the highest level in the stack
_UNSTEADY_SHARE = 0.1  # the spread of the readings about one window
_WEAK = 2e-3  # of the peak
_MOST_READINGS = 40_000


class NominalCurrent:
    """The current of each window: the waveform's nominal spectrum times a level.

    The level is a constant, or is interpolated between the readings about it. Readings more than
    `BRIDGE_NS` apart are not joined, and hold for `HOLD_NS`; a window beyond that has no current.
    Readings taken under another waveform, or while it is known to be off, are ignored.
    """

    def __init__(
        self, nominal: NominalCurrentSettings, transmitter: TransmitterSettings, grid: Grid
    ) -> None:
        self._nominal, self._transmitter, self._grid = nominal, transmitter, grid
        self._times_ns: list[int] = []
        self._amperes: list[float] = []
        self.ready = BEFORE_ALL if nominal.current_a is None else AFTER_ALL
        """The first window that a reading still to come may change."""
        self.since_ns: int | None = None
        """The time of the earliest reading that is still held."""

    def add(self, block: Block) -> tuple[list[int], list[tuple[int, int]]]:
        """Take readings. Returns the windows changed, and spans that only the store may know."""
        stream, epoch = self._transmitter.stream, self._grid.epoch
        channel = stream.channels[0]
        window_indices: set[int] = set()
        unknown: list[tuple[int, int]] = []
        if self._nominal.current_a is not None or channel.name not in block.channels:
            return [], []
        values = block.data[:, block.channels.index(channel.name)].astype(float) * channel.gain
        for index in np.flatnonzero(np.isfinite(values)).tolist():
            t_ns = stream.clock.true_ns(block.t0_ns + round(index * NS / block.rate_hz))
            self.ready = self._grid.window_from(t_ns - self._grid.reach_ns)
            self.since_ns = t_ns if self.since_ns is None else min(self.since_ns, t_ns)
            if epoch.from_ns < t_ns < epoch.until_ns and not self._is_off(t_ns, t_ns):
                before_ns, after_ns = self._insert(t_ns, abs(values[index]))
                if before_ns < after_ns:
                    window_indices.update(self._grid.touching(before_ns, after_ns))
                if t_ns - before_ns >= BRIDGE_NS:
                    unknown.append((before_ns, t_ns))
        return sorted(window_indices), unknown

    def measure(self, stops: list[int], count: int) -> Current:
        """The current in the ``count`` windows before each of ``stops``."""
        level, slope, spread = np.stack([self._levels(stop - count, count) for stop in stops], 1)
        if self._nominal.off:
            level[self._stopped(stops, count)] = 0.0
        missing = np.isnan(level)
        level = np.nan_to_num(level)
        off = ~missing & (level <= _OFF_SHARE * level.max(axis=1, keepdims=True))
        off |= ~missing & (level < self._transmitter.least_current_a)
        on = ~missing & ~off
        shape = np.array(self._nominal.spectrum)[:, None]
        weak: Mask = np.abs(shape[:, 0]) < _WEAK
        amperes = np.where(on[:, None] & ~weak[:, None], level[:, None] * shape, 1 + 0j)
        rate = np.divide(slope, level, out=np.zeros_like(level), where=on)
        return Current(
            amperes=amperes,
            ramps=np.zeros_like(amperes),  # no transform has biased this current
            rate=np.zeros_like(amperes) + rate[:, None],
            ripple=rate**2,
            missing=missing,
            off=off,
            unsteady=on & (spread > _UNSTEADY_SHARE * level),
            weak=weak & on.any(axis=1, keepdims=True),
            state=np.where(missing, float(WindowState.GAP), float(WindowState.GOOD)),
        )

    def _is_off(self, start_ns: int, end_ns: int) -> bool:
        """Whether it is known to be off at any time in a span."""
        off = self._nominal.off
        at = bisect_right(off, start_ns, key=lambda span: span[1])
        return at < len(off) and off[at][0] <= end_ns

    def _stopped(self, stops: list[int], count: int) -> Mask:
        grid, reach_ns = self._grid, self._grid.reach_ns
        centres = ([grid.centre_ns(index) for index in range(stop - count, stop)] for stop in stops)
        return np.array(
            [[self._is_off(t - reach_ns + 1, t + reach_ns - 2) for t in row] for row in centres]
        )

    def _insert(self, t_ns: int, amperes: float) -> tuple[int, int]:
        """Store a reading. Returns the span that it affects, which is empty if it is a repeat."""
        times_ns = self._times_ns
        at = bisect_left(times_ns, t_ns)
        if times_ns[at : at + 1] == [t_ns]:
            return t_ns, t_ns
        before_ns = max([t_ns - BRIDGE_NS, *times_ns[max(at - 1, 0) : at]])
        after_ns = min([t_ns + BRIDGE_NS, *times_ns[at : at + 1]])
        times_ns.insert(at, t_ns)
        self._amperes.insert(at, amperes)
        if len(times_ns) > _MOST_READINGS:
            del times_ns[: _MOST_READINGS // 4], self._amperes[: _MOST_READINGS // 4]
            self.since_ns = times_ns[0]
        return before_ns, after_ns

    def _levels(self, first: int, count: int) -> Real:
        """[quantity, window]: the level (NaN if unknown), its change per period, its spread."""
        if self._nominal.current_a is not None:
            return np.outer([self._nominal.current_a, 0.0, 0.0], np.ones(count))
        grid = self._grid
        zero_ns = grid.centre_ns(first)
        centres = np.array([grid.centre_ns(first + i) - zero_ns for i in range(count)])
        margin_ns = grid.reach_ns + BRIDGE_NS
        low = bisect_left(self._times_ns, zero_ns - margin_ns)
        high = bisect_right(self._times_ns, zero_ns + int(centres[-1]) + margin_ns)
        if low == high:
            return np.outer([np.nan, 0.0, 0.0], np.ones(count))
        times = np.array(self._times_ns[low:high]) - zero_ns
        # [place, window]: at the window's start, its centre and its end.
        places = centres + np.array([[-1], [0], [1]]) * grid.reach_ns
        levels, either_side = _interpolate(places, times, np.array(self._amperes[low:high]))
        slope = np.nan_to_num(levels[2] - levels[0]) * grid.period_ns / (2 * grid.reach_ns)
        return np.array([levels[1], slope, np.ptp(either_side, axis=(0, 1))])


def _interpolate(places: Real, times: Real, amperes: Real) -> tuple[Real, Real]:
    """The level at each place, and the two readings [side, ...] that it comes from."""
    after = np.minimum(np.searchsorted(times, places), len(times) - 1)
    before = np.maximum(np.searchsorted(times, places, side="right") - 1, 0)
    nearest = np.where(places - times[before] <= times[after] - places, before, after)
    joined = (times[before] <= places) & (places <= times[after])
    joined &= times[after] - times[before] <= BRIDGE_NS
    held = np.where(np.abs(times[nearest] - places) <= HOLD_NS, amperes[nearest], np.nan)
    sides = amperes[np.where(joined, [before, after], nearest)]
    return np.where(joined, np.interp(places, times, amperes), held), sides
