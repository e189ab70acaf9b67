"""The ``robust`` stack: a weighted trend through tapered windows, read at the stack's centre."""

import numpy as np

from csemrt._arrays import TINY, Complex, Mask, Real
from csemrt._signal.current import Current
from csemrt._signal.estimate import Estimate
from csemrt._signal.rows import arranged, dot
from csemrt._signal.transients import Transients, find_transients
from csemrt._signal.trend import ORDERS, Basis, Fit, power, up_to
from csemrt._signal.variance import noise_variance, shift_variance
from csemrt._signal.weights import weighted_fit
from csemrt._signal.windows import State, Windows

_TAPER_SPREAD = 1 / 3 - 2 / np.pi**2  # the second moment of the taper, in periods²
# Of the TF: single-precision samples allow no better. Ten times this leaks between harmonics when a
# period holds no whole number of samples.
_PRECISION = 1e-6
# Judgements.
_STILL = 2e-4  # of the TF: one that varies by less is wandering, not curving, and is best averaged
_DOUBTFUL_SLOPE = 4.0  # times a term's variance
_POOR_FIT = 0.005  # of the TF: more than this in the highest terms, and more may lie beyond them
_BEYOND_NOISE = 500.0  # times a term's variance, which few windows tell poorly


def robust_stack(
    windows: Windows, current: Current, t: Real, found: Transients | None = None
) -> Estimate:
    """Stack the last ``len(t)`` windows, whose centres lie ``t`` periods from the stack's.

    Earlier windows only help to tell transients, unless those have been ``found`` already.
    ``current`` has one entry for each row, or one for all.
    """
    usable = (windows.state == State.GOOD) & current.usable
    found = found or find_transients(windows, usable, current.ripple)
    count = len(t)
    windows, current = windows.last(count), current.last(count)
    transient, outliers = found.windows[:, -count:], found.periods[:, -count:]

    data, trust, divisor = _normalise(windows, current)
    trust = trust * (usable[:, -count:] & ~transient)
    wanted = len(windows.layout.harmonics)
    fit = weighted_fit(t, data, trust, wanted)
    weights = fit.basis.weights
    erratic = (trust > 0) & (weights == 0)
    var, unit_var = noise_variance(fit, windows.layout.fitted, divisor)
    tf, unsure = _read_centre(fit, unit_var[:, :wanted], windows, current)
    shift = shift_variance(fit, data, windows.layout.fitted, divisor, tf) * ~current.weak
    unfollowed, poor_fit = _unfollowed(fit, unit_var[:, :wanted], found.restless, ~current.weak)
    var = var[:, :wanted] + unsure + unfollowed + shift + _precision(windows) ** 2 * power(tf)
    dof = 2.0 * np.maximum(fit.basis.count[:, None] - fit.order[:, :wanted] - 1, 0)
    # Under the antenna, a window that seems to hold a transient may hold the peak of the signal.
    poor_fit |= found.restless & (transient | erratic).any(axis=1)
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
    trust = strength * current.usable
    rows, best = np.arange(len(trust)), trust.argmax(axis=1)
    divisor = np.repeat(strength[rows, best, None], data.shape[1], axis=1)
    divisor[:, :wanted] = sent[rows, :, best]
    trust /= strength[rows, best, None]
    return data, trust, np.broadcast_to(arranged(divisor), data.shape[:2])


def _precision(windows: Windows) -> Real:
    """[row, 1]: the least error bar, as a share of the TF."""
    samples = windows.samples_per_period.max(axis=1, keepdims=True)
    return np.where(np.abs(samples - np.round(samples)) < 1e-6, _PRECISION, 10 * _PRECISION)


def _read_centre(
    fit: Fit, unit_var: Real, windows: Windows, current: Current
) -> tuple[Complex, Real]:
    """[row, harmonic]: the TF, and what doubt about its curvature adds to its variance."""
    wanted = unit_var.shape[1]
    basis, order = fit.basis, fit.order[:, :wanted]
    terms = fit.terms[:, :wanted] * up_to(order)
    terms[..., 2] += (order == 1) * _expected_curvature(basis, fit.terms[:, :wanted], unit_var)
    # When the weight lies to one side, a slope that is only noise would be carried to the centre.
    doubt = (order == 1) * _DOUBTFUL_SLOPE * unit_var / (power(terms[..., 1]) + TINY)
    terms[..., 1] *= np.maximum(1 - doubt, 0)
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


def _unfollowed(fit: Fit, unit_var: Real, restless: Mask, sent: Mask) -> tuple[Real, Mask]:
    """The variance [row, harmonic] of what may lie beyond the trend, and whether it is much [row].

    The highest terms stand for the still higher ones, which cannot be fitted.
    """
    wanted = unit_var.shape[1]
    terms = power(fit.terms[:, :wanted]) * up_to(fit.order[:, :wanted])
    highest, much = terms[..., -2:].sum(axis=-1), _POOR_FIT**2 * terms.sum(axis=-1)
    large = sent & (highest > much)
    poor = (large & (highest > _BEYOND_NOISE * unit_var)).any(axis=1) | (large.sum(axis=1) > 1)
    poor |= restless & (sent & (highest + fit.squares[:, :wanted] > much)).any(axis=1)
    return highest / np.maximum(fit.basis.weights.sum(axis=1, keepdims=True), TINY), poor


def _expected_curvature(basis: Basis, terms: Complex, unit_var: Real) -> Complex:
    """The quadratic term [row, harmonic] that is likely there, though too weak to measure.

    Fields fall off about exponentially, and an exponential's curvature is slope² ÷ value. That
    costs almost no noise. It is used as far as the measured term favours it over none at all.
    """
    line = terms * (ORDERS < 2)
    value, slope = basis.at_centre(line), basis.at_centre(line, derivative=1)
    noise = 2 * unit_var + TINY
    doubt = 25 * noise * basis.centre[0, :, :1] ** 2 + TINY
    parabola = dot(basis.values[:, 2] * basis.weights, basis.t**2 / 2)[:, None]
    expected = parabola * slope * (slope * value.conj() / (power(value) + doubt))
    against = (power(terms[..., 2] - expected) - power(terms[..., 2])) / noise - 1
    likely: Complex = expected / (1 + np.exp(np.clip(against, -50, 50)))
    return likely
