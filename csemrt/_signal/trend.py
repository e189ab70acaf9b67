"""Fit a polynomial through a stack's windows, of the lowest order that the data allow."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from csemrt._core.arrays import TINY, Complex, Index, Real
from csemrt._signal.rows import arranged, dot, new, product, repeated, running_sum

HIGHEST_ORDER = 6
ORDERS = np.arange(HIGHEST_ORDER + 1, dtype=np.int8)
# The chance that noise alone earns a term, by order. Each term costs precision at long range, and
# only curvature is common.
_FALSE_ALARM = np.array([1, 1, 2e-3, 1e-4, 1e-4, 1e-4, 1e-4])
_USUAL_COST = 5.0  # the highest order's variance at the centre of a whole stack, over a line's
_SCATTER_SHARE = 0.8  # the variance of one window, over that which it adds to a long mean
_PRODUCT_RULE = np.array([1.0, 2.0])  # at t = 0, (t p)′ = p and (t p)″ = 2 p′
_ARITHMETIC = 1e-13  # of a column's power: what rounding leaves
_SHARING_ROWS = 32  # fewer gain nothing by sharing a basis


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
        rows, windows = weights.shape
        count = np.count_nonzero(weights, axis=1)
        # After the windows come the value, slope and curvature at the centre, with no weight.
        times, weighing = np.append(t, np.zeros(3)), new((rows, windows + 3), 0)
        weighing[:, :windows] = weights
        polynomials = new((rows, windows + 3, HIGHEST_ORDER + 1))
        now, before = new(weighing.shape, 1), new(weighing.shape, 0)
        now[:, -2:] = 0
        for m in range(HIGHEST_ORDER + 1):
            norm = np.sqrt(dot(weighing * now, now))
            now *= ((count > m) / np.where(norm > 0, norm, 1))[:, None]
            polynomials[..., m] = now
            raised = times * now
            raised[:, -2:] = _PRODUCT_RULE * now[:, -3:-1]
            middle = dot(weighing * now, raised)
            now, before = raised - middle[:, None] * now - norm[:, None] * before, now
        values, centre = polynomials[:, :windows].mT, polynomials[:, windows:].swapaxes(0, 1)
        return cls(t, weights, values, centre)

    def repeated(self, rows: int) -> "Basis":
        """A basis of one row, for so many."""
        weights, values = repeated(self.weights, rows), repeated(self.values, rows)
        centre = repeated(self.centre.swapaxes(0, 1), rows).swapaxes(0, 1)
        return Basis(self.t, weights, values, centre)

    @property
    def count(self) -> Index:
        return np.asarray(np.count_nonzero(self.weights, axis=1))

    def project(self, data: Complex) -> Complex:
        """Terms [row, column, order] of data [row, column, window]."""
        return product(data, (self.values * self.weights[:, None]).mT)

    def evaluate(self, terms: Complex) -> Complex:
        return product(terms, self.values)

    def at_centre(self, terms: Complex, derivative: int = 0) -> Complex:
        return np.asarray((terms * self.centre[derivative][:, None]).sum(axis=-1))

    def filter(self, order: Index, derivative: int = 0) -> Real:
        """[row, column, window]: each window's share in the centre of a fit of this order."""
        centre = self.centre[derivative][:, None] * up_to(order)
        return np.asarray(np.einsum("rco,row->rcw", centre, self.values) * self.weights[:, None])


@lru_cache(maxsize=16)
def _shared_basis(t: bytes, weights: bytes) -> Basis:
    """The basis of one row, cached: one batch of stations after another asks for the same."""
    return Basis.on(np.frombuffer(t), np.frombuffer(weights)[None])


def join(real: Real, imaginary: Real) -> Complex:
    """As ``real + 1j * imaginary``, in a third of the time."""
    values = np.empty_like(real, np.complex128)
    values.real, values.imag = real, imaginary
    return values


def power(values: Complex) -> Real:
    squares = values.real**2
    squares += values.imag**2
    return squares


def up_to(order: Index) -> Real:
    """[row, column, order]: one for each term that a fit of this order holds."""
    held = new((*order.shape, len(ORDERS)))
    np.less_equal(ORDERS, order[..., None], out=held)
    return held


def _choose_order(basis: Basis, data: Complex, terms: Complex) -> Index:
    """[row, column]: the highest order that an F-test accepts, and at least a line."""
    total, explained = dot(power(data), basis.weights[:, None])[..., None], power(terms)
    left = np.maximum(total - running_sum(explained), _ARITHMETIC * total)
    spare = arranged(basis.count[:, None, None] - 1 - ORDERS)
    # With no windows near the centre, a false term costs far more, and must be as much rarer.
    cost = running_sum(basis.centre[0] ** 2)
    chance = _FALSE_ALARM / np.maximum(cost / (_USUAL_COST * cost[:, 1:2] + TINY), 1)[:, None] ** 2
    # With 2 and 2ν degrees of freedom, F exceeds x with the chance (1 + x/ν)^−ν.
    needed = chance ** (-1 / np.maximum(spare, 1)) - 1
    earned = (spare >= 1) & (explained * _SCATTER_SHARE > needed * left)
    earned[..., 1] = spare[..., 1] >= 1
    return np.asarray((earned * ORDERS).max(axis=-1), np.int64)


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
        """Fit a trend under weights [row, window].

        Rows that have lost no window have the same weights, and are far cheaper together.
        """
        usual = weights.max(axis=0)
        odd = np.flatnonzero((weights != usual).any(axis=1))
        if len(weights) < _SHARING_ROWS + 3 * len(odd):
            return cls.on(Basis.on(t, weights), data)
        fit = cls.on(_shared_basis(t.tobytes(), usual.tobytes()), data)
        fit = replace(fit, basis=fit.basis.repeated(len(weights)))
        if len(odd):
            fit.redo(odd, data[odd], weights[odd])
        return fit

    @classmethod
    def on(cls, basis: Basis, data: Complex) -> "Fit":
        """Fit a trend on a basis, which has a row for each of the data's, or one for all."""
        terms = basis.project(data)
        order = _choose_order(basis, data, terms)
        residuals = data - basis.evaluate(terms * up_to(order))
        return cls(basis, terms, order, residuals, dot(power(residuals), basis.weights[:, None]))

    def redo(self, rows: Index, data: Complex, weights: Real) -> None:
        """Fit some rows again, in place. ``data`` and ``weights`` are those rows' alone."""
        fit, basis = Fit.on(Basis.on(self.basis.t, arranged(weights)), arranged(data)), self.basis
        basis.weights[rows], basis.values[rows] = weights, fit.basis.values
        basis.centre[:, rows] = fit.basis.centre
        self.terms[rows], self.order[rows] = fit.terms, fit.order
        self.residuals[rows], self.squares[rows] = fit.residuals, fit.squares
