"""The stack of every harmonic of some windows, and its Wiener filter.

The windows are those of the ``robust`` method: twice differenced, and under a Hann taper two
periods long. With hundreds of harmonics an FFT is cheaper than that method's matrix.

With field Y, current I, noise power N and a prior power P for the TF, the Wiener estimate is
Y·I* ÷ (|I|² + N/P). That is the plain ratio Y/I times a gain of P ÷ (P + N/|I|²).
"""

from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Complex, Index, Mask, Real

_NEIGHBOURS = 1 / 6  # the correlation between the noise in two overlapping windows
_POOLED = 0.25  # spectra are smoothed over this share of the frequency, either way
_ABSENT = 1e-4  # of the strongest harmonic of the current
_PRECISION = 1e-7  # of the TF: single-precision samples allow no better


@dataclass(frozen=True, slots=True, eq=False)
class StackedSpectrum:
    """One channel's TF at every harmonic.

    ``tf`` and ``var`` (of either part) are [harmonic], NaN where there is no estimate. ``change``
    is how much the field grew from the first window to the last, as a share of its mean, and
    ``change_sigma`` the error of that.
    """

    tf: Complex
    var: Real
    change: float = 0.0
    change_sigma: float = np.inf


def stack_spectra(
    field: Complex, current: Complex, harmonics: Index, windows: Index
) -> StackedSpectrum:
    """Fit field = TF × current, both [window, harmonic]. ``windows`` numbers them, gaps and all.

    A few long windows leave too few residuals at any one harmonic, so neighbours' are pooled.
    """
    power = np.sum(np.abs(current) ** 2, axis=0)
    known = np.isfinite(field).all(axis=0) & (power > _ABSENT**2 * power.max())
    field, current = np.where(known, field, 0), np.where(known, current, 0)
    power = np.where(known, power, np.inf)
    tf = np.sum(field * current.conj(), axis=0) / power
    if len(windows) < 2 or not known.any():
        return StackedSpectrum(np.where(known, tf, np.nan), np.full(len(tf), np.nan))

    residuals = field - tf * current
    overlap = 1 + 2 * _NEIGHBOURS * np.count_nonzero(np.diff(windows) == 1) / len(windows)
    squares = smooth(np.sum(np.abs(residuals) ** 2, axis=0), harmonics, known)
    noise = squares / (2 * (len(windows) - overlap)) + (_PRECISION * np.abs(field).max()) ** 2
    noise = np.where(known, noise, np.inf) + np.finfo(float).tiny
    change, sigma = _trend(residuals, tf * current, noise, windows)
    var = np.where(known, noise, np.nan) * overlap / power
    return StackedSpectrum(np.where(known, tf, np.nan), var, change, sigma)


def _trend(residuals: Complex, fitted: Complex, noise: Real, windows: Index) -> tuple[float, float]:
    """Fit one rate of growth to all harmonics at once."""
    ramp = fitted * ((windows - windows.mean()) / np.ptp(windows))[:, None]
    weight = float(np.sum(np.abs(ramp) ** 2 / noise))
    if not weight:
        return 0.0, np.inf
    return float(np.sum((residuals * ramp.conj()).real / noise)) / weight, weight**-0.5


def neighbourhoods(harmonics: Index, known: Mask) -> Real:
    """How many known harmonics `smooth` averages at each one."""
    return _pool(known.astype(float), harmonics)


def smooth(values: Real, harmonics: Index, known: Mask) -> Real:
    """The mean of the known values about each harmonic; zero where there are none."""
    total = _pool(np.where(known, values, 0.0), harmonics)
    return total / np.maximum(neighbourhoods(harmonics, known), 1)


def _pool(values: Real, harmonics: Index) -> Real:
    low = np.searchsorted(harmonics, harmonics * (1 - _POOLED))
    high = np.searchsorted(harmonics, harmonics * (1 + _POOLED), side="right")
    # Spectra span many decades, which the difference of two running sums would lose.
    return np.add.reduceat(np.append(values, 0.0), np.column_stack([low, high]).ravel())[::2]


def wiener(stacked: StackedSpectrum, harmonics: Index) -> tuple[Real, Real]:
    """The gain [harmonic], and the variance of either part of gain × TF about the true TF.

    That variance is gain × var: it holds the signal that the filter removes as well as the noise
    that it passes. P comes from the data, since a TF's power is smooth in frequency. With no
    estimate of the noise, the gain is one and the variance NaN.
    """
    known = np.isfinite(stacked.tf)
    if np.isnan(stacked.var).all():
        return known.astype(float), stacked.var
    noise = np.where(known, 2 * stacked.var, 1.0)
    # Weighted by precision, so that a near-null of the current does not swamp its neighbours.
    precision = smooth(noise[known].min() / noise, harmonics, known) / noise[known].min()
    ratio = smooth(np.abs(stacked.tf) ** 2 / noise, harmonics, known)
    ratio_sigma = np.maximum(neighbourhoods(harmonics, known), 1) ** -0.5  # the error of that ratio
    usual = 1 / np.where(precision > 0, precision, np.inf)
    # What cannot be told from noise is expected at 0.8 of that error, a half-normal's mean. And
    # the earth is a low-pass filter: expect no less than is certainly there at a higher frequency.
    certain = np.maximum.accumulate(((ratio - 1 - 5 * ratio_sigma) * usual)[::-1])[::-1]
    prior = np.maximum(np.maximum(ratio - 1, 0.8 * ratio_sigma) * usual, certain)
    gain = np.where(known, prior / (prior + noise), 0.0)
    return gain, np.where(known, gain * noise, prior) / 2
