"""Error bars for the ``robust`` stack, from what its trend leaves.

``divisor`` [row, column] is the power of the current that each column was divided by. Multiplying
by it again lets one column's noise be compared with another's.
"""

from functools import lru_cache

import numpy as np

from csemrt._core.arrays import TINY, Complex, Index, Real
from csemrt._signal.noise import window_covariance
from csemrt._signal.rows import arranged, dot, in_a_row, quantile, running_sum
from csemrt._signal.trend import Fit, power, up_to

_ENOUGH_SPARE = 5  # with fewer windows to spare, a column's scatter is often far too small
_SHIFTED = 12.0  # times the noise power: a judgement that Gaussian noise does not reach
_LEAST_SHIFT = 1e-3  # of the TF
_BEND_GAIN = 4.7 * np.log(2)  # the median power of a second difference, over one window's mean


def noise_variance(fit: Fit, columns: tuple[int, ...], divisor: Real) -> tuple[Real, Real]:
    """Variances [row, column] of one part: of the fit at the centre, and of any one term."""
    basis = fit.basis
    spare = np.maximum(basis.count[:, None] - fit.order - 1, 1)
    scatter = fit.squares * divisor / (2 * spare)
    borrowed = np.maximum(_ENOUGH_SPARE - spare, 0)
    pooled = (spare * scatter + borrowed * scatter[:, _next_up(columns)]) / (spare + borrowed)
    squares = np.maximum(scatter, pooled) * spare / divisor
    own, shared = window_covariance(columns, scatter)

    rows = np.arange(len(scatter))[:, None]

    def by_order(table: Real) -> Real:
        return arranged(table[rows, fit.order])

    unit = basis.values * np.sqrt(basis.weights)[:, None]
    absorbed = by_order(running_sum(dot(unit[..., 1:], unit[..., :-1])))
    unit_var = squares / np.maximum(own * spare - 2 * shared * absorbed, 0.25 * own * spare)
    # [row, order, window]: how much of each window's noise reaches the centre of a fit.
    reach = running_sum(basis.centre[0][..., None] * unit, axis=1)
    alone = by_order(dot(reach, reach))
    paired = by_order(dot(reach[..., 1:], reach[..., :-1]))
    return unit_var * (own * alone + 2 * shared * paired), unit_var


def shift_variance(
    fit: Fit, data: Complex, columns: tuple[int, ...], divisor: Real, tf: Complex
) -> Real:
    """[row, harmonic]: the variance due to a level shift, or zero if there is none.

    A change of gain puts the windows at more than one level, as does a disturbance that repeats
    with the waveform. Each window then agrees with its neighbours, and yet no trend passes near
    them all. Nothing tells which level is right, so their whole spread is the error.
    """
    wanted, variance = tf.shape[1], np.zeros_like(tf, float)
    used, squares, order = fit.basis.weights > 0, fit.squares[:, :wanted], fit.order[:, :wanted]
    total = np.maximum(fit.basis.weights.sum(axis=1, keepdims=True), TINY)
    # Most rows need no closer look: their residuals change freely from one window to the next.
    paired = np.minimum(fit.basis.weights[:, 1:], fit.basis.weights[:, :-1])[:, None]
    steps = dot(power(np.diff(fit.residuals[:, :wanted])), paired)
    suspect = (order > 1) | (steps * total < squares * paired.sum(axis=-1))
    suspect &= squares > _LEAST_SHIFT**2 * power(tf) * total
    rows = np.flatnonzero(suspect.any(axis=1) & (in_a_row(used).sum(axis=1) >= 3))
    if not len(rows):
        return variance

    bends = power(np.diff(data[rows], 2)) * fit.basis.weights[rows, None, 1:-1]
    noise = quantile(bends, in_a_row(used[rows, None]))[..., 0] * divisor[rows] / _BEND_GAIN
    noise = (np.maximum(noise, noise[:, _next_up(columns)]) / divisor[rows])[:, :wanted]
    spare = np.maximum(used[rows].sum(axis=1, keepdims=True) - order[rows] - 1, 1)
    shifted = suspect[rows] & (squares[rows] > _SHIFTED * noise * spare)
    shifted |= shifted.sum(axis=1, keepdims=True) > 1  # what moves two harmonics moves them all
    fitted = (power(fit.terms[rows, :wanted]) * up_to(order[rows]))[..., 1:].sum(axis=-1)
    variance[rows] = shifted * (squares[rows] + fitted) / total[rows]
    return variance


@lru_cache(maxsize=32)
def _next_up(columns: tuple[int, ...]) -> Index:
    """[column]: that of the next higher harmonic, where noise is seldom worse; or else itself."""
    rising = sorted(columns)
    above = dict(zip(rising, [*rising[1:], rising[-1]], strict=True))
    return np.array([columns.index(above[column]) for column in columns])
