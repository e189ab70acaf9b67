"""Fit a polynomial through a stack's windows, of the lowest order that the data allow."""

from dataclasses import dataclass

import numpy as np

from csemrt._arrays import TINY, Complex, Index, Real

HIGHEST_ORDER = 6
# The chance that noise alone earns a term, by order. Each term costs precision at long range, and
# only curvature is common.
_FALSE_ALARM = np.array([1, 1, 2e-3, 1e-4, 1e-4, 1e-4, 1e-4])
_USUAL_COST = 5.0  # the highest order's variance at the centre of a whole stack, over a line's
_SCATTER_SHARE = 0.8  # the variance of one window, over that which it adds to a long mean
_ARITHMETIC = 1e-13  # of a column's power: what rounding leaves


@dataclass(frozen=True, slots=True)
class Basis:
    """Polynomials in time that are orthonormal under each row's weights.

    ``values`` is [row, order, window]. ``centre`` is [derivative, row, order]: each polynomial's
    value, slope and curvature at the stack's centre. Orders that the windows cannot fix are zero.
    """

    t: Real
    weights: Real
    values: Real
    centre: Real

    @classmethod
    def on(cls, t: Real, weights: Real) -> "Basis":
        """Build by the three-term recurrence, from times [window] and weights [row, window]."""
        count = np.count_nonzero(weights, axis=1)
        orders = HIGHEST_ORDER + 1
        values = np.zeros((len(weights), orders, len(t)))
        centre = np.zeros((3, len(weights), orders))
        now, at_centre = np.ones_like(weights), np.zeros((3, len(weights)))
        at_centre[0] = 1
        for m in range(orders):
            norm = np.sqrt(np.vecdot(weights * now, now))
            scale = (count > m) / np.where(norm > 0, norm, 1)
            now, at_centre = now * scale[:, None], at_centre * scale
            values[:, m], centre[..., m] = now, at_centre
            middle = np.vecdot(weights * now, now * t)
            now = (t - middle[:, None]) * now - norm[:, None] * values[:, m - 1] * (m > 0)
            at_centre = (
                np.array([[0], [1], [2]]) * np.roll(at_centre, 1, axis=0)
                - middle * at_centre
                - norm * centre[..., m - 1] * (m > 0)
            )
        return cls(t, weights, values, centre)

    @property
    def count(self) -> Index:
        return np.asarray(np.count_nonzero(self.weights, axis=1))

    def project(self, data: Complex) -> Complex:
        """Terms [row, column, order] of data [row, column, window]."""
        return _times(data, (self.values * self.weights[:, None]).transpose(0, 2, 1))

    def evaluate(self, terms: Complex) -> Complex:
        return _times(terms, self.values)

    def at_centre(self, terms: Complex, derivative: int = 0) -> Complex:
        value: Complex = (terms @ self.centre[derivative][..., None])[..., 0]
        return value


def _times(a: Complex, b: Real) -> Complex:
    """Multiply stacks of matrices, without first making the real one complex."""
    parts = np.ascontiguousarray(a.mT, np.complex128).view(np.float64)
    return np.ascontiguousarray((b.mT @ parts).view(np.complex128).mT)


def join(real: Real, imaginary: Real) -> Complex:
    """As ``real + 1j * imaginary``, in a third of the time."""
    values = np.empty(real.shape, np.complex128)
    values.real, values.imag = real, imaginary
    return values


def power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def up_to(order: Index) -> Real:
    """[row, column, order]: one for each term that a fit of this order holds."""
    return (np.arange(HIGHEST_ORDER + 1) <= order[..., None]).astype(float)


def _choose_order(basis: Basis, data: Complex, terms: Complex) -> Index:
    """[row, column]: mean and slope always, and up to the highest term that an F-test accepts."""
    total = np.vecdot(power(data), basis.weights[:, None])[..., None]
    left = np.maximum(total - np.cumsum(power(terms), axis=-1), _ARITHMETIC * total)
    spare = basis.count[:, None, None] - 1 - np.arange(HIGHEST_ORDER + 1)
    # With no windows near the centre, a false term costs far more, and must be as much rarer.
    cost = np.cumsum(basis.centre[0] ** 2, axis=1)
    chance = _FALSE_ALARM / np.maximum(cost / (_USUAL_COST * cost[:, 1:2] + TINY), 1)[:, None] ** 2
    # With 2 and 2ν degrees of freedom, F exceeds x with the chance (1 + x/ν)^−ν.
    needed = chance ** (-1 / np.maximum(spare, 1)) - 1
    earned = (spare >= 1) & (power(terms) * _SCATTER_SHARE > needed * left)
    earned[..., 1] = spare[..., 1] >= 1
    earned[..., 0] = True
    order: Index = HIGHEST_ORDER - earned[..., ::-1].argmax(axis=-1)
    return order


@dataclass(frozen=True, slots=True)
class Fit:
    """A trend through data [row, column, window]. ``terms`` holds every order, kept or not."""

    basis: Basis
    terms: Complex
    order: Index
    residuals: Complex
    squares: Real
    """[row, column]: the weighted sum of the residuals' powers."""

    @classmethod
    def through(cls, t: Real, data: Complex, weights: Real) -> "Fit":
        basis = Basis.on(t, weights)
        terms = basis.project(data)
        order = _choose_order(basis, data, terms)
        residuals = data - basis.evaluate(terms * up_to(order))
        return cls(basis, terms, order, residuals, np.vecdot(power(residuals), weights[:, None]))

    def redo(self, rows: Index, data: Complex, weights: Real) -> None:
        """Fit some rows again, in place. ``data`` and ``weights`` are those rows' alone."""
        new, basis = Fit.through(self.basis.t, data, weights), self.basis
        basis.weights[rows], basis.values[rows] = weights, new.basis.values
        basis.centre[:, rows] = new.basis.centre
        self.terms[rows], self.order[rows] = new.terms, new.order
        self.residuals[rows], self.squares[rows] = new.residuals, new.squares
