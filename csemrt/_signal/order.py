"""Order statistics along the window axis, of the windows that are usable."""

import numpy as np

from csemrt._arrays import Mask, Real


def quantile(values: Real, usable: Mask, q: float = 0.5) -> Real:
    """Reduce the last axis to length one; zero where nothing is usable.

    Many times faster than `numpy.nanquantile` on many short rows.
    """
    count = np.count_nonzero(usable, axis=-1, keepdims=True)
    if values.shape[-1] == 0:
        return np.zeros((*values.shape[:-1], 1))
    ranked = np.sort(np.where(usable, values, np.inf), axis=-1)
    place = np.broadcast_to(q * np.maximum(count - 1, 0), (*ranked.shape[:-1], 1))
    below = np.take_along_axis(ranked, np.floor(place).astype(int), axis=-1)
    above = np.take_along_axis(ranked, np.ceil(place).astype(int), axis=-1)
    return np.where(count > 0, (below + above) / 2, 0.0)


def in_a_row(usable: Mask) -> Mask:
    """Which second differences along the last axis hold usable windows alone."""
    return usable[..., 2:] & usable[..., 1:-1] & usable[..., :-2]
