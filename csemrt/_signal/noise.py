"""The noise spectrum, and the correlation of noise between neighbouring windows.

They overlap, so they correlate, and at the lowest harmonics by how much depends on the slope of
the noise spectrum. Ignoring that makes the error bars up to 15 % wrong, either way.
"""

from functools import lru_cache

import numpy as np

from csemrt._core.arrays import TINY, Mask, Real
from csemrt._signal.trend import Fit
from csemrt._signal.windows import Windows

_SLOPES = np.linspace(0, 6, 13)  # the noise power falls as frequency to minus these


@lru_cache(maxsize=32)
def _covariances(columns: tuple[int, ...]) -> Real:
    """[lag, column, slope]: the covariance of windows 0 and 1 apart.

    Its unit is the variance that one window adds to a long mean.
    """
    offset = np.arange(-8, 8, 1 / 32) + 1 / 64  # harmonics away; no point falls on a pole
    taper = np.sinc(2 * offset) / (1 - 4 * offset**2)
    ratio = np.abs(1 + offset / np.array(columns)[:, None, None])
    spectrum = taper**2 * ratio ** (4 - _SLOPES[:, None])
    lags = np.array([np.ones_like(offset), np.cos(2 * np.pi * offset)])
    covariance: Real = np.einsum("lf,csf->lcs", lags, spectrum)
    covariance /= covariance[0] + 2 * covariance[1]
    return covariance


def window_covariance(columns: tuple[int, ...], scatter: Real) -> Real:
    """[lag, row, column], given each column's mean square residual [row, column].

    The slope is read from the first two harmonics, which must be among the columns.
    """
    table = _covariances(columns)
    first, second = columns.index(1), columns.index(2)
    expected = np.log(table[0, first] / table[0, second]) + _SLOPES * np.log(2)
    seen = np.log(scatter[:, first] + TINY) - np.log(scatter[:, second] + TINY)
    place = np.interp(seen, expected, np.arange(len(_SLOPES)))
    below = np.minimum(place.astype(int), len(_SLOPES) - 2)
    part = place - below
    mixed = table[..., below] * (1 - part) + table[..., below + 1] * part
    return np.asarray(mixed.transpose(0, 2, 1))


def noise_density(windows: Windows, used: Mask, t: Real, period_s: float, tapered: bool) -> Real:
    """One-sided amplitude spectral density [row, column], in sample units per √Hz.

    NaN where fewer than three windows are ``used`` [row, window].
    """
    fit = Fit.through(t, windows.coefficients(), used.astype(float))
    count = fit.basis.count[:, None]
    var = fit.squares / (2 * np.maximum(count - fit.order - 1, 1))
    if tapered:
        var /= window_covariance(windows.layout.columns, var)[0]
    return np.where(count >= 3, np.sqrt(var * period_s), np.nan)
