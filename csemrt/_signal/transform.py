"""Samples to window features: the only step that touches every sample."""

import math
from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Mask, Real
from csemrt._signal import kernels
from csemrt._signal.windows import Layout, State
from csemrt._timedomain.spectra import window_spectrum

_DELAY_STEPS = 8  # a taper is placed to an eighth of a sample; the phase is exact regardless
_LAGRANGE_TAPS = np.arange(-2, 4)


@dataclass(frozen=True, slots=True)
class Cut:
    """How a window lies on a stream's samples. Windows cut alike share a kernel."""

    tapered: bool
    samples_per_period: float
    delay: float

    @classmethod
    def around(
        cls, centre: float, samples_per_period: float, tapered: bool
    ) -> tuple["Cut", int, float]:
        """Cut the window centred on a fractional sample index.

        Also returns its first sample, and by how many samples its kernel lies late.
        """
        start = centre - samples_per_period * (1 if tapered else 0.5)
        steps = _DELAY_STEPS if tapered else 1
        # The odd constant keeps start times that people choose, such as half a sample, off the tie.
        first, part = divmod(math.floor(start * steps + 0.4871), steps)
        return cls(tapered, samples_per_period, part / steps), first, first + part / steps - start

    @property
    def length(self) -> int:
        periods = 2 if self.tapered else 1
        return math.ceil(self.delay + periods * self.samples_per_period - 1e-6) + 1

    @property
    def own_period(self) -> slice:
        """The samples that are certainly within the period that the window is centred on."""
        start = self.delay + self.samples_per_period / 2 if self.tapered else 0
        margin = 0.5 / _DELAY_STEPS if self.tapered else 0.5
        return slice(
            math.ceil(start + margin), math.ceil(start + self.samples_per_period - margin - 0.5)
        )


def transform(
    samples: Real, cut: Cut, layout: Layout, late_periods: Real, full_scale: Real, conflict: Mask
) -> Real:
    """Turn windows of samples [row, sample], NaN where missing, into features [row, feature].

    The other arrays are [row]. ``late_periods`` is how late the kernel lies on the true period.
    ``samples`` is overwritten.
    """
    at = layout.at
    features = np.zeros((len(samples), len(layout.blank)))
    middle = samples.shape[1] // 2
    low = np.minimum.reduceat(samples, [0, middle], axis=1)
    high = np.maximum.reduceat(samples, [0, middle], axis=1)
    flat = (low == high).any(axis=1) if cut.tapered else low.min(axis=1) == high.max(axis=1)
    low, high = low.min(axis=1), high.max(axis=1)

    state = np.full(len(samples), State.GOOD)
    state[flat] = State.FLAT
    state[np.maximum(high, -low) >= full_scale] = State.CLIPPED
    # Squares must not overflow, so an absurd sample counts as missing.
    missing = np.flatnonzero(~(np.maximum(high, -low) < 1e60))
    whole = (np.abs(samples[missing, cut.own_period]) < 1e60).all(axis=1)
    state[missing] = np.where(whole, State.EDGE, State.GAP)
    state[conflict] = State.CONFLICT
    unusable = state != State.GOOD
    samples[unusable] = low[unusable] = high[unusable] = 0

    if cut.tapered:
        kernel = kernels.tapered(
            cut.samples_per_period, cut.delay, layout.columns, len(layout.harmonics)
        )
        mismatch = features[:, at["mismatch"]] = _mismatch(samples, cut.samples_per_period)
        features[:, at["piled"].start] = _piled_up(samples, low, high, mismatch.min(axis=1))
    else:
        kernel = kernels.untapered(cut.samples_per_period, layout.columns)
    features[:, : kernel.shape[1]] = samples @ kernel

    turn = np.exp(-2j * np.pi * late_periods[:, None] * layout.columns)
    for re, im in (at["re"], at["im"]), (at["ramp_re"], at["ramp_im"]):
        value = (features[:, re] + 1j * features[:, im]) * turn[:, : re.stop - re.start]
        features[:, re], features[:, im] = value.real, value.imag
    if layout.dense:
        dense = window_spectrum(samples, cut.samples_per_period, cut.delay, layout.dense)
        dense *= np.exp(-2j * np.pi * late_periods[:, None] * np.arange(1, layout.dense + 1))
        features[:, at["dense_re"]], features[:, at["dense_im"]] = dense.real, dense.imag
    features[:, at["swing"].start] = high - low
    features[:, at["samples_per_period"]] = cut.samples_per_period
    features[:, at["state"].start] = state
    return features


def _mismatch(samples: Real, samples_per_period: float) -> Real:
    """Compare the window's two halves, differenced once: mean square [row, cell]."""
    shift = int(samples_per_period + 1e-6)
    if kernels.is_whole(samples_per_period):
        change = samples[:, shift : 2 * shift + 1] - samples[:, : shift + 1]
    else:
        # Read the second half between its samples, by Lagrange interpolation.
        fraction = samples_per_period - shift
        count = samples.shape[1] - shift - _LAGRANGE_TAPS[-1]
        change = -samples[:, :count]
        for tap in _LAGRANGE_TAPS:
            others = _LAGRANGE_TAPS[tap != _LAGRANGE_TAPS]
            weight = np.prod((fraction - others) / (tap - others))
            change += weight * samples[:, shift + tap : shift + tap + count]
    steps = np.diff(change, axis=1)
    cells = np.split(steps, [min(round(samples_per_period / 2), steps.shape[1] // 2 + 1)], axis=1)
    return np.stack([np.vecdot(cell, cell) / max(cell.shape[1], 1) for cell in cells], axis=1)


def _piled_up(samples: Real, low: Real, high: Real, mismatch: Real) -> Mask:
    """Find rows that sit on a rail that nobody declared.

    A square wave with no noise sits on its extremes too, and so does a converter that moves by a
    count or two; neither is clipped.
    """
    count = np.maximum(
        np.count_nonzero(samples == high[:, None], axis=1),
        np.count_nonzero(samples == low[:, None], axis=1),
    )
    piled: Mask = (count >= max(4, samples.shape[1] // 100)) & (mismatch > 0)
    for row in np.flatnonzero(piled):
        levels, counts = np.unique(samples[row], return_counts=True)
        # On a rail, the last level is far more crowded than any near it.
        piled[row] = len(levels) > 16 and max(counts[[0, -1]]) > 2 * max(counts[1:-1])
    return piled
