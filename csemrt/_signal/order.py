"""Order statistics along the window axis, of the windows that are usable."""

import numpy as np

from csemrt._arrays import Mask, Real
from csemrt._signal.rows import arranged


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
