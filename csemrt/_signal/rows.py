"""Arithmetic and order statistics on arrays [row, ...] of many short rows.

NumPy is quick only along the axis that is contiguous in memory, and only if that is long. A fleet
gives hundreds of rows of some 15 windows, so its rows are laid side by side, in Fortran order.
NumPy's operators keep that order; the functions here stand in for those that do not, or that are
slow in it. Only the speed depends on any of this.
"""

from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from csemrt._core.arrays import Complex, Mask, Real

T = TypeVar("T", bound=np.generic)
_MANY = 32  # rows: with fewer, the usual order is as quick or quicker


def _order(rows: int) -> Literal["F", "C"]:
    return "F" if rows >= _MANY else "C"


def new(shape: tuple[int, ...], fill: float | None = None) -> Real:
    values = np.empty(shape, order=_order(shape[0]))
    if fill is not None:
        values.fill(fill)
    return values


def arranged(values: NDArray[T]) -> NDArray[T]:
    """The same values, in the order of `new`."""
    return np.asarray(values, order=_order(len(values)))


def repeated(row: Real, count: int) -> Real:
    """An array of one row, so many times."""
    values = new((count, *row.shape[1:]))
    values[:] = row
    return values


def stacked(above: NDArray[T], below: NDArray[T]) -> NDArray[T]:
    """The rows of one and then of the other."""
    rows = len(above) + len(below)
    values = np.empty((rows, *above.shape[1:]), above.dtype, _order(rows))
    values[: len(above)], values[len(above) :] = above, below
    return values


def dot(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """The sum of the products along the last axis. Neither is conjugated."""
    return np.asarray(np.einsum("...i,...i", a, b))


def product(a: Complex, b: Real) -> Complex:
    """``a @ b``, without first making the real one complex. ``b`` may have one row for all."""
    if len(b) < len(a):
        parts = np.ascontiguousarray(a.T, np.complex128).view(np.float64)
        flat = b[0].T @ parts.reshape(len(parts), -1)
        return arranged(flat.view(np.complex128).reshape(-1, a.shape[1], len(a)).T)
    parts = np.ascontiguousarray(a.mT, np.complex128).view(np.float64)
    return arranged((np.ascontiguousarray(b.mT) @ parts).view(np.complex128).mT)


def running_sum(values: Real, axis: int = -1) -> Real:
    """As `numpy.cumsum`, along a short axis."""
    sums = values.copy("K").swapaxes(0, axis)
    for place in range(1, len(sums)):
        sums[place] += sums[place - 1]
    return sums.swapaxes(0, axis)


def running_least(values: Real) -> Real:
    """As `numpy.minimum.accumulate` along the last axis, in strides that double."""
    least, stride = values.copy("K"), 1
    while stride < least.shape[-1]:
        least[..., stride:] = np.minimum(least[..., stride:], least[..., :-stride])
        stride *= 2
    return least


def quantile(values: Real, usable: Mask, q: float = 0.5) -> Real:
    """Reduce the last axis to length one; zero where nothing is usable.

    Many times faster than `numpy.nanquantile` on many short rows.
    """
    if values.shape[-1] == 0:
        return np.zeros((*values.shape[:-1], 1))
    count = usable.sum(axis=-1, keepdims=True)
    ranked = np.ascontiguousarray(np.where(usable, values, np.inf))
    ranked.sort(axis=-1)
    place = q * np.maximum(count - 1, 0)
    starts = np.arange(0, ranked.size, ranked.shape[-1]).reshape(*ranked.shape[:-1], 1)
    below = ranked.take(starts + place.astype(int))
    above = ranked.take(starts + np.ceil(place).astype(int))
    return np.where(count > 0, arranged(below + above) / 2, 0.0)


def in_a_row(usable: Mask) -> Mask:
    """Which second differences along the last axis hold usable windows alone."""
    return usable[..., 2:] & usable[..., 1:-1] & usable[..., :-2]
