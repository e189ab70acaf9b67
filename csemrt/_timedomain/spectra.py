"""Every harmonic of a window, and their stack.

The windows are those of the ``robust`` method: twice differenced, and under a Hann taper two
periods long. With hundreds of harmonics an FFT is cheaper than that method's matrix.
"""

from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Complex, Index, Mask, Real

_NEIGHBOURS = 1 / 6  # the correlation between the noise in two overlapping windows
_POOLED = 0.25  # spectra are smoothed over this share of the frequency, either way
_ABSENT = 1e-4  # of the strongest harmonic of the current
_PRECISION = 1e-7  # of the TF: single-precision samples allow no better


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


@dataclass(frozen=True, slots=True, eq=False)
class Stacked:
    """``tf`` and ``var`` (of either part) are [harmonic], NaN where there is no estimate.

    ``change`` is how much the field grew from the first window to the last, as a share of its
    mean, and ``change_sigma`` the error of that.
    """

    tf: Complex
    var: Real
    change: float = 0.0
    change_sigma: float = np.inf


def stack_spectra(field: Complex, current: Complex, harmonics: Index, windows: Index) -> Stacked:
    """Fit field = TF × current, both [window, harmonic]. ``windows`` numbers them, gaps and all.

    A few long windows leave too few residuals at any one harmonic, so neighbours' are pooled.
    """
    power = np.sum(np.abs(current) ** 2, axis=0)
    known = np.isfinite(field).all(axis=0) & (power > _ABSENT**2 * power.max())
    field, current = np.where(known, field, 0), np.where(known, current, 0)
    power = np.where(known, power, np.inf)
    tf = np.sum(field * current.conj(), axis=0) / power
    if len(windows) < 2 or not known.any():
        return Stacked(np.where(known, tf, np.nan), np.full(len(tf), np.nan))

    residuals = field - tf * current
    overlap = 1 + 2 * _NEIGHBOURS * np.count_nonzero(np.diff(windows) == 1) / len(windows)
    squares = smooth(np.sum(np.abs(residuals) ** 2, axis=0), harmonics, known)
    noise = squares / (2 * (len(windows) - overlap)) + (_PRECISION * np.abs(field).max()) ** 2
    noise = np.where(known, noise, np.inf) + np.finfo(float).tiny
    change, sigma = _trend(residuals, tf * current, noise, windows)
    var = np.where(known, noise, np.nan) * overlap / power
    return Stacked(np.where(known, tf, np.nan), var, change, sigma)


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
