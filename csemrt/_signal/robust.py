"""The ``robust`` stack: a weighted trend through tapered windows, read at the stack's centre."""

import numpy as np

from csemrt._arrays import TINY, Complex, Mask, Real
from csemrt._signal.current import Current
from csemrt._signal.estimate import Estimate
from csemrt._signal.order import quantile
from csemrt._signal.transients import find_transients
from csemrt._signal.trend import HIGHEST_ORDER, Basis, Fit, power, up_to
from csemrt._signal.variance import noise_variance, shift_variance
from csemrt._signal.windows import State, Windows

_TAPER_SPREAD = 1 / 3 - 2 / np.pi**2  # the second moment of the taper, in periods²
# Of the TF: single-precision samples allow no better. Ten times this leaks between harmonics when a
# period holds no whole number of samples.
_PRECISION = 1e-6
_TRIVIAL = 1e-4  # of the TF: a residual below it never costs a window its weight
_ERRATIC = 30.0  # times the usual residual power: the window is dropped, not just trusted less
_POOR_FIT = 0.005  # of the TF: more than this in the highest terms, and more may lie beyond them
_BEYOND_NOISE = 500.0  # times a term's variance, which few windows tell poorly
_PASSES = 3

__all__ = ["Fit", "robust_stack"]


def robust_stack(windows: Windows, current: Current, t: Real) -> Estimate:
    """Stack the last ``len(t)`` windows, whose centres lie ``t`` periods from the stack's.

    Earlier windows only help to tell transients. ``current`` has one entry for each row.
    """
    usable = (windows.state == State.GOOD) & current.usable
    found = find_transients(windows, usable, current.ripple)
    count = len(t)
    windows, current = windows.last(count), current.last(count)
    transient, outliers = found.windows[:, -count:], found.periods[:, -count:]

    data, trust, divisor = _normalise(windows, current)
    trust = trust * (usable[:, -count:] & ~transient)
    wanted = len(windows.layout.harmonics)
    weights = _reweigh(t, data, trust, wanted)
    erratic = (trust > 0) & (weights == 0)
    fit = Fit.through(t, data, weights)
    var, unit_var = noise_variance(fit, windows.layout.fitted, divisor)
    tf, unsure, poor = _read_centre(fit, unit_var[:, :wanted], windows.ramps, current)
    shift = shift_variance(fit, data, windows.layout.fitted, divisor, _TRIVIAL * np.abs(tf))
    shift *= ~current.weak
    var = var[:, :wanted] + unsure + shift + _precision(windows) ** 2 * power(tf)
    dof = 2.0 * np.maximum(fit.basis.count[:, None] - fit.order[:, :wanted] - 1, 0)
    # Under the antenna, a window that seems to hold a transient may hold the peak of the signal.
    blind = found.restless & (transient | erratic).any(axis=1)
    return Estimate(
        tf=tf,
        var=np.where(dof > 0, var, np.nan),
        dof=dof,
        weights=weights,
        transient=transient,
        erratic=erratic,
        outliers=outliers | erratic,
        poor_fit=np.asarray((poor & ~current.weak).any(axis=1) | blind),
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
    data[:, :wanted] /= current.amperes
    data[:, wanted:] /= np.sqrt(strength)[:, None]
    trust = strength * current.usable
    rows, best = np.arange(len(trust)), trust.argmax(axis=1)
    divisor = np.repeat(strength[rows, best, None], data.shape[1], axis=1)
    divisor[:, :wanted] = sent[rows, :, best]
    return data, trust / strength[rows, best, None], divisor


def _precision(windows: Windows) -> Real:
    """[row, 1]: the least error bar, as a share of the TF."""
    samples = windows.samples_per_period.max(axis=1, keepdims=True)
    return np.where(np.abs(samples - np.round(samples)) < 1e-6, _PRECISION, 10 * _PRECISION)


def _reweigh(t: Real, data: Complex, trust: Real, wanted: int) -> Real:
    """Trust a window less when it is noisier than its fellows, judged on all columns at once."""
    weights = trust.copy()
    trivial = _TRIVIAL**2 * power(data[:, :wanted]).max(axis=1, keepdims=True)
    tolerated = 1 + 4 / np.sqrt(data.shape[1])  # which Gaussian noise rarely exceeds
    rows = np.flatnonzero(np.count_nonzero(trust, axis=1) >= 6)
    for _ in range(_PASSES):
        if not len(rows):
            break
        residual = power(Fit.through(t, data[rows], weights[rows]).residuals) * trust[rows, None]
        # The power of complex Gaussian noise is exponential: its median is ln 2 of its mean.
        usual = quantile(residual, weights[rows, None] > 0) / np.log(2)
        excess = (residual / (usual + trivial[rows] + TINY)).mean(axis=1)
        revised = trust[rows] * tolerated / np.maximum(excess, tolerated) * (excess < _ERRATIC)
        moved = (revised < 0.5 * weights[rows]).any(axis=1)
        weights[rows] = revised
        rows = rows[moved]
    return weights


def _read_centre(
    fit: Fit, unit_var: Real, ramps: Complex, current: Current
) -> tuple[Complex, Real, Mask]:
    """[row, harmonic]: the TF, what its trend adds to its variance, and whether the fit is poor."""
    wanted = ramps.shape[1]
    basis, order = fit.basis, fit.order[:, :wanted]
    kept = up_to(order)
    terms = fit.terms[:, :wanted] * kept
    terms[..., 2] += (order == 1) * _expected_curvature(basis, fit.terms[:, :wanted], unit_var)

    # Undo what changing amplitudes leak (see `kernels.tapered`). What the current's own changes
    # leak into both it and the field has cancelled already.
    ramps = ramps / current.amperes - basis.evaluate(terms) * current.ramps
    tf = basis.at_centre(terms - basis.project(ramps * current.rate) * kept)
    tf -= basis.at_centre(basis.project(ramps) * kept, derivative=1)
    tf -= basis.at_centre(terms, derivative=1) * basis.at_centre(
        basis.project(current.ramps) * kept
    )
    # That takes out twice what the taper adds by smoothing a curve.
    smoothed = _TAPER_SPREAD / 2 * basis.at_centre(terms, derivative=2)
    tf += smoothed

    total = np.maximum(basis.weights.sum(axis=1, keepdims=True), TINY)
    highest = power(terms[..., 5:]).sum(axis=-1)
    poor = highest > np.maximum(_POOR_FIT**2 * power(terms).sum(axis=-1), _BEYOND_NOISE * unit_var)
    return tf, power(smoothed) + highest / total, poor


def _expected_curvature(basis: Basis, terms: Complex, unit_var: Real) -> Complex:
    """The quadratic term [row, harmonic] that is likely there, though too weak to measure.

    Fields fall off about exponentially, and an exponential's curvature is slope² ÷ value. That
    costs almost no noise. It is used as far as the measured term favours it over none at all.
    """
    line = terms * (np.arange(HIGHEST_ORDER + 1) < 2)
    value, slope = basis.at_centre(line), basis.at_centre(line, derivative=1)
    noise = 2 * unit_var + TINY
    doubt = 25 * noise * basis.centre[0, :, :1] ** 2 + TINY
    parabola = np.vecdot(basis.values[:, 2] * basis.weights, basis.t**2 / 2)[:, None]
    expected = parabola * slope * (slope * value.conj() / (power(value) + doubt))
    against = (power(terms[..., 2] - expected) - power(terms[..., 2])) / noise - 1
    likely: Complex = expected / (1 + np.exp(np.clip(against, -50, 50)))
    return likely
