"""Weigh each window by how noisy it is, judged at all its frequencies at once.

In steady noise equal weights are best, and any others would only follow chance. Real noise comes in
bursts, and then a window is worth the inverse of its noise power. The data say which holds.
"""

import numpy as np

from csemrt._arrays import TINY, Complex, Index, Mask, Real
from csemrt._signal.order import quantile
from csemrt._signal.trend import Fit, power

_FEWEST_WINDOWS = 6
_PASSES = 3
# Judgements, made on Gaussian noise and on the Adelaide recordings.
_TRIVIAL = 1e-4  # of the TF: a residual below it never costs a window its weight
_ERRATIC = 30.0  # times the usual residual power: the window is dropped, not just trusted less
_CHANCE_SPREAD = 2.5  # times the variance that steady noise gives the logarithm of that power
_QUIETEST = 0.15  # times the usual: no window is believed to be quieter


def weighted_fit(t: Real, data: Complex, trust: Real, wanted: int) -> Fit:
    """Fit data [row, column, window], whose first ``wanted`` columns are TFs.

    ``trust`` [row, window] is the weight that each window would have in steady noise.
    """
    fit = Fit.through(t, data, trust.copy("K"))
    weights = fit.basis.weights
    trivial = _TRIVIAL**2 * power(fit.terms[:, :wanted, :1]).max(axis=1, keepdims=True)
    trivial /= np.maximum(trust.sum(axis=1), 1)[:, None, None]
    numbers, enough = np.arange(len(trust)), fit.basis.count >= _FEWEST_WINDOWS
    rows: slice | Index = slice(None)
    for _ in range(_PASSES):
        # A heavy window pulls the line to itself, and so looks quieter than it is.
        pull = weights[rows] * (fit.basis.values[rows, :2] ** 2).sum(axis=1)
        residual = power(fit.residuals[rows]) * (trust[rows] / np.maximum(1 - pull, 0.1))[:, None]
        revised = trust[rows] * _worth(residual, weights[rows] > 0, trivial[rows] + TINY)
        moved = (np.abs(revised - weights[rows]) > 0.25 * weights[rows]).any(axis=1) & enough[rows]
        rows = numbers[rows][moved]
        if not len(rows):
            break
        fit.redo(rows, data[rows], revised[moved])
    return fit


def _worth(residual: Real, used: Mask, trivial: Real) -> Real:
    """[row, window]: a factor for each weight, from the residuals' power [row, column, window]."""
    # The power of complex Gaussian noise is exponential: its median is ln 2 of its mean.
    usual = quantile(residual, used[:, None]) / np.log(2)
    live = usual > 0  # a column above the Nyquist frequency is empty
    columns = np.maximum(live.sum(axis=1), 1)
    excess = ((residual + trivial) * (live / (usual + trivial))).sum(axis=1) / columns
    tolerated = 1 + 4 / np.sqrt(columns)  # which steady noise rarely exceeds

    level = np.log(np.clip(excess, _QUIETEST, tolerated))
    count = np.maximum(used.sum(axis=1, keepdims=True), 2)
    level -= (level * used).sum(axis=1, keepdims=True) / count
    spread = (level**2 * used).sum(axis=1, keepdims=True) / (count - 1) * columns
    bursty = np.clip(3 * (1 - _CHANCE_SPREAD / (spread + TINY)), 0, 1)
    least = tolerated * (_QUIETEST / tolerated) ** bursty
    worth: Real = (excess < _ERRATIC) * least / np.maximum(excess, least)
    return worth
