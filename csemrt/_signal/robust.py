"""The ``robust`` stack: a weighted trend through tapered windows, read at the stack's centre."""

from dataclasses import dataclass

import numpy as np

from csemrt._arrays import TINY, Complex, Index, Mask, Real
from csemrt._signal.colour import window_covariance
from csemrt._signal.current import Current
from csemrt._signal.estimate import Estimate
from csemrt._signal.order import quantile
from csemrt._signal.transients import find_transients
from csemrt._signal.trend import HIGHEST_ORDER, Basis, choose_order, power, up_to
from csemrt._signal.windows import State, Windows

_TAPER_SPREAD = 1 / 3 - 2 / np.pi**2  # the second moment of the taper, in periods²
_PRECISION = 1e-6  # of the TF: no error bar is smaller, as single-precision samples allow no better
_TRIVIAL = 1e-4  # of the TF: a residual below it never costs a window its weight
_ERRATIC = 30.0  # times the usual residual power: the window is dropped, not just trusted less
_POOR_FIT = 0.005  # of the TF: more than this in the highest terms, and more may lie beyond them
_PASSES = 3


@dataclass(frozen=True, slots=True)
class Fit:
    """A trend through data [row, column, window]. ``terms`` holds every order, kept or not."""

    basis: Basis
    terms: Complex
    order: Index
    residuals: Complex

    @classmethod
    def through(cls, t: Real, data: Complex, weights: Real) -> "Fit":
        basis = Basis.on(t, weights)
        terms = basis.project(data)
        order = choose_order(basis, data, terms, np.full(data.shape[:2], 0.8))
        return cls(basis, terms, order, data - basis.evaluate(terms * up_to(order)))


def robust_stack(windows: Windows, current: Current, t: Real) -> Estimate:
    """Stack the last ``len(t)`` windows, whose centres lie ``t`` periods from the stack's.

    Earlier windows only help to tell transients. ``current`` has one entry for each row.
    """
    usable = (windows.state == State.GOOD) & current.usable
    found = find_transients(windows, usable)
    count = len(t)
    windows, current = windows.last(count), current.last(count)
    transient, outliers = found.windows[:, -count:], found.periods[:, -count:]

    data, trust = normalise(windows, current)
    trust = trust * (usable[:, -count:] & ~transient)
    wanted = len(windows.layout.harmonics)
    weights = reweigh(t, data, trust, wanted)
    erratic = (trust > 0) & (weights == 0)
    fit = Fit.through(t, data, weights)
    tf, var, dof, poor_fit = read_centre(fit, windows.ramps / current.amperes, current, windows)
    return Estimate(
        tf=tf,
        var=var,
        dof=dof,
        weights=weights,
        transient=transient,
        erratic=erratic,
        outliers=outliers | erratic,
        poor_fit=poor_fit,
    )


def normalise(windows: Windows, current: Current) -> tuple[Complex, Real]:
    """Divide by the current: the TFs and probes [row, column, window], and weights [row, window].

    The probes are divided by the current's size, so that their noise changes as the TFs' does.
    """
    data = windows.coefficients(len(windows.layout.fitted))
    wanted = len(windows.layout.harmonics)
    strength = (power(current.amperes) * ~current.weak[..., None]).sum(axis=1)
    strength = np.where(current.usable & (strength > 0), strength, 1)
    data[:, :wanted] /= current.amperes
    data[:, wanted:] /= np.sqrt(strength / wanted)[:, None]
    strength *= current.usable
    return data, strength / np.maximum(strength.max(axis=1, keepdims=True), TINY)


def reweigh(t: Real, data: Complex, trust: Real, wanted: int) -> Real:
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


def read_centre(
    fit: Fit, ramps: Complex, current: Current, windows: Windows
) -> tuple[Complex, Real, Real, Mask]:
    """The TF, its variance and degrees of freedom [row, harmonic], and whether the fit is poor."""
    wanted = ramps.shape[1]
    basis, order = fit.basis, fit.order[:, :wanted]
    var, unit_var = _variance(fit, windows.layout.fitted)
    var, unit_var, kept = var[:, :wanted], unit_var[:, :wanted], up_to(order)
    terms = fit.terms[:, :wanted] * kept
    terms[..., 2] += (order == 1) * _expected_curvature(basis, fit.terms[:, :wanted], unit_var)

    # Undo what changing amplitudes leak: see `kernels.tapered`.
    tf = basis.at_centre(terms) - basis.at_centre(basis.project(ramps) * kept, derivative=1)
    from_current = (ramps - basis.evaluate(terms) * current.ramps) * current.rate
    tf -= basis.at_centre(basis.project(from_current) * kept)

    # What the taper smooths away, and what the polynomial cannot follow, belong in the error bar.
    smoothed = power(_TAPER_SPREAD * basis.at_centre(terms, derivative=2))
    highest = terms * (np.arange(HIGHEST_ORDER + 1) > 4)
    total = np.maximum(basis.weights.sum(axis=1, keepdims=True), TINY)
    unfollowed = power(highest).sum(axis=-1) / total
    poor = (unfollowed * total > _POOR_FIT**2 * power(terms).sum(axis=-1)) & ~current.weak
    var = var + smoothed + unfollowed + _PRECISION**2 * power(tf)
    dof = 2.0 * np.maximum(basis.count[:, None] - order - 1, 0)
    return tf, np.where(dof > 0, var, np.nan), dof, poor.any(axis=1)


def _variance(fit: Fit, columns: tuple[int, ...]) -> tuple[Real, Real]:
    """Variances [row, column] of one part: of the fit at the centre, and of any one term."""
    basis = fit.basis
    squares = np.vecdot(power(fit.residuals), basis.weights[:, None]) / 2
    spare = np.maximum(basis.count[:, None] - fit.order - 1, 1)
    own, shared = window_covariance(columns, squares / spare)

    def by_order(table: Real) -> Real:
        return np.take_along_axis(table, fit.order, axis=1)

    unit = basis.values * np.sqrt(basis.weights)[:, None]
    absorbed = by_order(np.cumsum(np.vecdot(unit[..., 1:], unit[..., :-1]), axis=1))
    unit_var = squares / np.maximum(own * spare - 2 * shared * absorbed, 0.25 * own * spare)
    # [row, order, window]: how much of each window's noise reaches the centre of a fit.
    reach = np.cumsum(basis.centre[0][..., None] * unit, axis=1)
    alone = by_order(np.vecdot(reach, reach))
    paired = by_order(np.vecdot(reach[..., 1:], reach[..., :-1]))
    return unit_var * (own * alone + 2 * shared * paired), unit_var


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
