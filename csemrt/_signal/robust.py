"""The ``robust`` stack: a weighted trend through tapered windows, read at the stack's centre.

In steady noise equal weights are best, and any others would only follow chance. Real noise comes in
bursts, and then a window is worth the inverse of its noise power. The data say which holds.
"""

import numpy as np

from csemrt._core.arrays import TINY, Complex, Index, Mask, Real
from csemrt._signal.current import Current
from csemrt._signal.rows import arranged, dot, quantile
from csemrt._signal.transients import Transients, find_transients
from csemrt._signal.trend import ORDERS, Basis, Fit, power, up_to
from csemrt._signal.variance import noise_variance, shift_variance
from csemrt._signal.windows import Estimate, Windows, WindowState

_FEWEST_WINDOWS = 6
_PASSES = 3
# Judgements, made on Gaussian noise and on the Adelaide recordings.
_TRIVIAL = 1e-4  # of the TF: a residual below it never costs a window its weight
_ERRATIC = 30.0  # times the usual residual power: the window is dropped, not just weighted less
_CHANCE_SPREAD = 2.5  # times the variance that steady noise gives the logarithm of that power
_QUIETEST = 0.15  # times the usual: no window is weighted as if it were quieter

_TAPER_SPREAD = 1 / 3 - 2 / np.pi**2  # the second moment of the taper, in periods²
# Of the TF: single-precision samples allow no better. Ten times this leaks between harmonics when a
# period holds no whole number of samples.
_PRECISION = 1e-6
# Judgements.
_STILL = 2e-4  # of the TF: one that varies by less is wandering, not curving, and is best averaged
_SLOPE_NOISE = 4.0  # times a term's variance
_POOR_FIT = 0.005  # of the TF: more than this in the highest terms, and more may lie beyond them
_BEYOND_NOISE = 500.0  # times a term's variance, which few windows tell poorly


def weighted_fit(t: Real, data: Complex, prior: Real, wanted: int) -> Fit:
    """Fit data [row, column, window], whose first ``wanted`` columns are TFs.

    ``prior`` [row, window] is the weight that each window would have in steady noise.
    """
    fit = Fit.through(t, data, prior.copy("K"))
    weights = fit.basis.weights
    trivial = _TRIVIAL**2 * power(fit.terms[:, :wanted, :1]).max(axis=1, keepdims=True)
    trivial /= np.maximum(prior.sum(axis=1), 1)[:, None, None]
    numbers, enough = np.arange(len(prior)), fit.basis.count >= _FEWEST_WINDOWS
    rows: slice | Index = slice(None)
    for _ in range(_PASSES):
        # A heavy window pulls the line to itself, and so looks quieter than it is.
        pull = weights[rows] * (fit.basis.values[rows, :2] ** 2).sum(axis=1)
        residual = power(fit.residuals[rows]) * (prior[rows] / np.maximum(1 - pull, 0.1))[:, None]
        revised = prior[rows] * _weight_factors(residual, weights[rows] > 0, trivial[rows] + TINY)
        moved = (np.abs(revised - weights[rows]) > 0.25 * weights[rows]).any(axis=1) & enough[rows]
        rows = numbers[rows][moved]
        if not len(rows):
            break
        fit.redo(rows, data[rows], revised[moved])
    return fit


def _weight_factors(residual: Real, used: Mask, trivial: Real) -> Real:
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
    factors: Real = (excess < _ERRATIC) * least / np.maximum(excess, least)
    return factors


def robust_stack(
    windows: Windows, current: Current, t: Real, found: Transients | None = None
) -> Estimate:
    """Stack the last ``len(t)`` windows, whose centres lie ``t`` periods from the stack's.

    Earlier windows only help to tell transients, unless those have been ``found`` already.
    ``current`` has one entry for each row, or one for all.
    """
    usable = (windows.state == WindowState.GOOD) & current.usable
    found = found or find_transients(windows, usable, current.ripple)
    count = len(t)
    windows, current = windows.last(count), current.last(count)
    transient, outliers = found.windows[:, -count:], found.periods[:, -count:]

    data, prior, divisor = _normalise(windows, current)
    prior = prior * (usable[:, -count:] & ~transient)
    wanted = len(windows.layout.harmonics)
    fit = weighted_fit(t, data, prior, wanted)
    weights = fit.basis.weights
    erratic = (prior > 0) & (weights == 0)
    var, unit_var = noise_variance(fit, windows.layout.fitted, divisor)
    tf, curvature_var = _read_centre(fit, unit_var[:, :wanted], windows, current)
    shift = shift_variance(fit, data, windows.layout.fitted, divisor, tf) * ~current.weak
    unfitted, poor_fit = _unfitted_variance(
        fit, unit_var[:, :wanted], found.fast_changing, ~current.weak
    )
    var = var[:, :wanted] + curvature_var + unfitted + shift + _precision(windows) ** 2 * power(tf)
    dof = 2.0 * np.maximum(fit.basis.count[:, None] - fit.order[:, :wanted] - 1, 0)
    # Under the antenna, a window that seems to hold a transient may hold the peak of the signal.
    poor_fit |= found.fast_changing & (transient | erratic).any(axis=1)
    return Estimate(
        tf=tf,
        var=np.where(dof > 0, var, np.nan),
        dof=dof,
        weights=weights,
        transient=transient,
        erratic=erratic,
        outliers=outliers | erratic,
        poor_fit=poor_fit,
        level_shift=np.asarray(shift.any(axis=1)),
    )


def _normalise(windows: Windows, current: Current) -> tuple[Complex, Real, Real]:
    """Divide by the current, to give the TFs and probes [row, column, window].

    The probes are divided by the current's size, so that their noise changes as the TFs' does. Also
    returns weights [row, window], and the power [row, column] that a weight of one was divided by.
    """
    data = windows.coefficients(len(windows.layout.fitted))
    wanted = len(windows.layout.harmonics)
    sent = power(current.amperes)
    strength = (sent * ~current.weak[..., None]).sum(axis=1)
    strength = np.where(current.usable & (strength > 0), strength, 1)
    data[:, :wanted] *= 1 / current.amperes
    data[:, wanted:] *= strength[:, None] ** -0.5
    prior = strength * current.usable
    rows, best = np.arange(len(prior)), prior.argmax(axis=1)
    divisor = np.repeat(strength[rows, best, None], data.shape[1], axis=1)
    divisor[:, :wanted] = sent[rows, :, best]
    prior /= strength[rows, best, None]
    return data, prior, np.broadcast_to(arranged(divisor), data.shape[:2])


def _precision(windows: Windows) -> Real:
    """[row, 1]: the least error bar, as a share of the TF."""
    samples = windows.samples_per_period.max(axis=1, keepdims=True)
    return np.where(np.abs(samples - np.round(samples)) < 1e-6, _PRECISION, 10 * _PRECISION)


def _read_centre(
    fit: Fit, unit_var: Real, windows: Windows, current: Current
) -> tuple[Complex, Real]:
    """[row, harmonic]: the TF, and the variance that its uncertain curvature adds."""
    wanted = unit_var.shape[1]
    basis, order = fit.basis, fit.order[:, :wanted]
    terms = fit.terms[:, :wanted] * up_to(order)
    terms[..., 2] += (order == 1) * _expected_curvature(basis, fit.terms[:, :wanted], unit_var)
    # When the weight lies to one side, a slope that is only noise would be carried to the centre.
    noise_share = (order == 1) * _SLOPE_NOISE * unit_var / (power(terms[..., 1]) + TINY)
    terms[..., 1] *= np.maximum(1 - noise_share, 0)
    still = power(terms[..., 1:]).sum(axis=-1) < _STILL**2 * power(terms[..., 0])
    wander = terms * (still[..., None] & (ORDERS > 1))
    terms -= wander

    # Undo what changing amplitudes leak (see `kernels.tapered`). What the current's own changes
    # leak into both it and the field has cancelled already.
    ramps = windows.ramps * (1 / current.amperes) - basis.evaluate(terms) * current.ramps
    to_value, to_slope = basis.filter(order), basis.filter(order, derivative=1)
    tf = basis.at_centre(terms) - dot(ramps, current.rate * to_value + to_slope)
    tf -= basis.at_centre(terms, derivative=1) * dot(current.ramps, to_value)
    # That overshoots in the second order, for both the taper and the post-darkening.
    omega = 2 * np.pi * np.array(windows.layout.harmonics)
    curvature = basis.at_centre(terms, derivative=2)
    tf += curvature * (_TAPER_SPREAD / 2 - 3 / omega**2)
    # What the other harmonics' curvature leaks is not undone. This is about its size in a tow.
    return tf, power(curvature * 0.1 / omega) + power(basis.at_centre(wander))


def _unfitted_variance(
    fit: Fit, unit_var: Real, fast_changing: Mask, sent: Mask
) -> tuple[Real, Mask]:
    """The variance [row, harmonic] of what may lie beyond the trend, and whether it is much [row].

    The highest terms stand for the still higher ones, which cannot be fitted.
    """
    wanted = unit_var.shape[1]
    terms = power(fit.terms[:, :wanted]) * up_to(fit.order[:, :wanted])
    highest, much = terms[..., -2:].sum(axis=-1), _POOR_FIT**2 * terms.sum(axis=-1)
    large = sent & (highest > much)
    poor = (large & (highest > _BEYOND_NOISE * unit_var)).any(axis=1) | (large.sum(axis=1) > 1)
    poor |= fast_changing & (sent & (highest + fit.squares[:, :wanted] > much)).any(axis=1)
    return highest / np.maximum(fit.basis.weights.sum(axis=1, keepdims=True), TINY), poor


def _expected_curvature(basis: Basis, terms: Complex, unit_var: Real) -> Complex:
    """The quadratic term [row, harmonic] that is likely there, though too weak to measure.

    Fields fall off about exponentially, and an exponential's curvature is slope² ÷ value. That
    costs almost no noise. It is used as far as the measured term favours it over none at all.
    """
    line = terms * (ORDERS < 2)
    value, slope = basis.at_centre(line), basis.at_centre(line, derivative=1)
    noise = 2 * unit_var + TINY
    value_floor = 25 * noise * basis.centre[0, :, :1] ** 2 + TINY
    parabola = dot(basis.values[:, 2] * basis.weights, basis.t**2 / 2)[:, None]
    expected = parabola * slope * (slope * value.conj() / (power(value) + value_floor))
    against = (power(terms[..., 2] - expected) - power(terms[..., 2])) / noise - 1
    likely: Complex = expected / (1 + np.exp(np.clip(against, -50, 50)))
    return likely
