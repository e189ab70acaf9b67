"""The noise spectrum: what is left at each harmonic once the signal's trend is removed."""

import numpy as np

from csemrt._arrays import Mask, Real
from csemrt._signal.colour import window_covariance
from csemrt._signal.trend import Fit
from csemrt._signal.windows import Windows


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
