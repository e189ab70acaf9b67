"""Samples to window spectra: the only step that touches every sample."""

import math
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real
from csemrt._signal import kernels
from csemrt._signal.hum import mains
from csemrt._signal.mismatch import compare_halves
from csemrt._signal.windows import SpectraLayout, WindowState

_DELAY_STEPS = 8  # a taper is placed to an eighth of a sample; the phase is exact regardless


class WindowCut(NamedTuple):
    """How a window lies on a stream's samples. Windows cut alike share a kernel."""

    tapered: bool
    samples_per_period: float
    delay: float

    @classmethod
    def around(
        cls, centre: float, samples_per_period: float, tapered: bool
    ) -> tuple["WindowCut", int, float]:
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


def transform_samples(
    samples: Real,
    cut: WindowCut,
    layout: SpectraLayout,
    late_periods: Real,
    full_scale: Real,
    conflict: Mask,
) -> Real:
    """Turn windows of samples [row, sample], NaN where missing, into spectra [row, value].

    The other arrays are [row]. ``late_periods`` is how late the kernel lies on the true period.
    ``samples`` is overwritten.
    """
    at = layout.at
    spectra = np.zeros((len(samples), len(layout.blank)))
    middle = samples.shape[1] // 2
    low = np.minimum.reduceat(samples, [0, middle], axis=1)
    high = np.maximum.reduceat(samples, [0, middle], axis=1)
    flat = (low == high).any(axis=1) if cut.tapered else low.min(axis=1) == high.max(axis=1)
    low, high = low.min(axis=1), high.max(axis=1)

    state = np.full(len(samples), WindowState.GOOD)
    state[flat] = WindowState.FLAT
    state[np.maximum(high, -low) >= full_scale] = WindowState.CLIPPED
    # Squares must not overflow, so an absurd sample counts as missing.
    missing = np.flatnonzero(~(np.maximum(high, -low) < 1e60))
    whole = (np.abs(samples[missing, cut.own_period]) < 1e60).all(axis=1)
    state[missing] = np.where(whole, WindowState.EDGE, WindowState.GAP)
    state[conflict] = WindowState.CONFLICT
    unusable = state != WindowState.GOOD
    samples[unusable] = low[unusable] = high[unusable] = 0

    if cut.tapered:
        kernel = kernels.tapered(
            cut.samples_per_period, cut.delay, layout.columns, len(layout.harmonics)
        )
        lines = mains(cut.samples_per_period, layout.period_s)
        sketch, mismatch, hum, aliasing = compare_halves(
            samples, cut.samples_per_period, cut.delay, lines
        )
        rounding = _rounding(samples, low, high)
        spectra[:, at["hum"]] = hum
        spectra[:, at["sketch"]] = sketch.reshape(len(samples), -1)
        spectra[:, at["mismatch"]] = mismatch.reshape(len(samples), -1)
        spectra[:, at["grain"].start] = rounding + aliasing
        noisy = mismatch[..., 0].min(axis=1) > rounding
    else:
        kernel = kernels.untapered(cut.samples_per_period, layout.columns)
        noisy = ~unusable  # one period cannot tell
    spectra[:, at["piled"].start] = _piled_up(samples, cut, low, high, noisy)
    spectra[:, : kernel.shape[1]] = samples @ kernel

    if layout.dense:
        dense = window_spectrum(samples, cut.samples_per_period, cut.delay, layout.dense)
        spectra[:, at["dense_re"]], spectra[:, at["dense_im"]] = dense.real, dense.imag
    if late_periods.any():
        _undo_delay(spectra, layout, late_periods)
    spectra[:, at["swing"].start] = high - low
    spectra[:, at["samples_per_period"]] = cut.samples_per_period
    spectra[:, at["state"].start] = state
    return spectra


def _undo_delay(spectra: Real, layout: SpectraLayout, late_periods: Real) -> None:
    """Undo the phase that a late kernel gives."""
    parts = {"": layout.columns, "ramp_": layout.harmonics, "dense_": range(1, layout.dense + 1)}
    for prefix, harmonics in parts.items():
        re, im = spectra[:, layout.at[prefix + "re"]], spectra[:, layout.at[prefix + "im"]]
        turned = (re + 1j * im) * np.exp(-2j * np.pi * late_periods[:, None] * harmonics)
        re[:], im[:] = turned.real, turned.imag


def _rounding(samples: Real, low: Real, high: Real) -> Real:
    """[row]: the variance of rounding to single precision or, for counts, to whole numbers."""
    some = samples[:, :: max(samples.shape[1] // 8, 1)]
    counts = (some == np.round(some)).all(axis=1)
    rounding: Real = (1e-7 * np.maximum(high, -low)) ** 2 + counts / 12
    return rounding


def _piled_up(samples: Real, cut: WindowCut, low: Real, high: Real, noisy: Mask) -> Mask:
    """[row]: whether the samples clip at a level that was not declared.

    A square wave with no noise sits on its extremes too, and so does a converter that moves by a
    count or two; neither is clipped.
    """
    period = samples[:, : math.ceil(cut.samples_per_period)]
    extreme = np.flatnonzero((period == high[:, None]) | (period == low[:, None]))
    on_rail = np.bincount(extreme // period.shape[1], minlength=len(period))
    piled: Mask = noisy & (on_rail >= max(3, period.shape[1] // 200))
    for row in np.flatnonzero(piled):
        levels, counts = np.unique(samples[row], return_counts=True)
        # A rounded crest is at most 2.4 times as crowded as the level below it.
        piled[row] = len(levels) > 8 and max(counts[[0, -1]]) > 3 * max(counts[1:-1])
    return piled


def window_spectrum(samples: Real, samples_per_period: float, start: float, count: int) -> Complex:
    """Harmonics 1 to ``count`` [row, harmonic] of samples [row, sample].

    The window runs for two periods from the fractional index ``start``, and phases count from
    half a period later, where the period that it is centred on begins. Harmonics from the Nyquist
    frequency up are zero.
    """
    t = (np.arange(1, samples.shape[1] - 1) - start) / samples_per_period
    taper = np.where((t > 0) & (t < 2), np.sin(np.pi * t / 2) ** 2, 0.0)
    whitened = np.diff(samples, 2) * (2 * taper / taper.sum())
    harmonics = np.arange(1, count + 1)
    darkening = -4 * np.sin(np.pi * harmonics / samples_per_period) ** 2
    darkening[2 * harmonics >= samples_per_period] = np.inf
    turn = np.exp(-2j * np.pi * harmonics * (t[0] - 0.5))
    spectrum = _chirp_transform(whitened, samples_per_period, count + 1)[:, 1:]
    return np.asarray(spectrum * turn / darkening)


def _chirp_transform(samples: Real, samples_per_period: float, count: int) -> Complex:
    """Bluestein's Σ x[j] exp(−2πi jk/n) for k below ``count``, where n need not be whole.

    SciPy has one, but importing it would hold up the daemon's first response for a second.
    """
    length = samples.shape[1]
    size = 1 << (length + count).bit_length()
    lags = np.arange(1.0 - length, count)
    chirp = np.exp(1j * np.pi * (lags**2 % (2 * samples_per_period)) / samples_per_period)
    spectrum = np.fft.fft(samples * chirp[length - 1 :: -1].conj(), size) * np.fft.fft(chirp, size)
    wanted = slice(length - 1, length - 1 + count)
    return np.asarray(np.fft.ifft(spectrum)[:, wanted] * chirp[wanted].conj())
