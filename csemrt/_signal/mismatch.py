"""How far a window's samples fail to repeat: its second half less its first.

The halves, or *strides*, lie one period apart, so a steady signal of any shape cancels. Each stride
is two *cells*: the second half of one waveform period, and the first half of the next.
"""

import math
from functools import lru_cache

import numpy as np

from csemrt._core.arrays import Real
from csemrt._signal.kernels import is_whole

BANDS = 2
SKETCH = 5
DRIFT_TERMS = 3  # a cell's mean, slope and curvature are left out: swell and red noise are there
_HUM_TERMS = 4  # a cubic envelope follows mains that is 0.1 Hz off through a cell of 2 s
_TAPS = np.arange(-2, 4)


def compare_halves(
    samples: Real, samples_per_period: float, delay: float, mains: tuple[float, ...]
) -> tuple[Real, Real, Real, Real]:
    """Summarise the mismatch of windows [row, sample] that start ``delay`` samples in.

    Returns four things:

    - The *sketch* [row, cell, term]: the mismatch's outline, as a few polynomial terms. A changing
      signal gives much the same sketch in one window as in the next; a transient does not.
    - Its mean square [row, cell, band]. The *broad* band is all but the drift. The *sharp* band is
      differenced twice, to show a short spike under red noise or a strong signal.
    - The mean square [row, line] of hum near the ``mains`` frequencies, in cycles per sample. It is
      left out of both of those, where its wandering would both mimic transients and hide them.
    - The variance [row] that aliasing may add to a sample, where a period holds no whole number.
    """
    change = _change(samples, samples_per_period)
    bends = _bends(change)
    split = min(math.ceil(delay + samples_per_period / 2 - 1e-6), change.shape[1] - 1)
    sketch = np.zeros((len(samples), 2, SKETCH))
    energy = np.empty((len(samples), 2, BANDS))
    hum = np.zeros((len(samples), len(mains)))
    for cell, (part, sharp) in enumerate(
        zip(np.split(change, [split], axis=1), np.split(bends, [split - 1], axis=1), strict=True)
    ):
        shapes, starts, line_of = _shapes(part.shape[1], mains)
        drift, lines, outline = np.split(part @ shapes, starts, axis=1)
        sketch[:, cell, : outline.shape[1]] = outline
        humming = np.vecdot(lines, lines)
        # Beside a large drift the subtraction is all rounding, but the outline still holds.
        broad = (1 - 1e-13) * _mean_square(part) - np.vecdot(drift, drift) - humming
        energy[:, cell, 0] = np.maximum(broad, np.vecdot(outline, outline))
        energy[:, cell, 1] = _mean_square(sharp)
        hum += lines**2 @ line_of / 2
        loud = np.flatnonzero(humming > energy[:, cell, 0] / 2)
        if len(loud):
            fitted = np.hstack([drift, lines])[loud] @ shapes[:, : starts[1]].T * len(shapes)
            # What was fitted may be a changing signal, and taking that away would add bends.
            without = _mean_square(_bends(part[loud] - fitted))
            energy[loud, cell, 1] = np.minimum(energy[loud, cell, 1], without)
    if is_whole(samples_per_period):
        return sketch, energy, hum, np.zeros(len(samples))
    return sketch, energy, hum, _aliasing(samples, energy[..., 1].min(axis=1))


def _bends(values: Real) -> Real:
    """The second differences along each row. All rows are differenced as one, which is quicker."""
    steps, bends = np.diff(values.ravel()), np.empty(values.shape)
    np.subtract(steps[1:], steps[:-1], out=bends.ravel()[:-2])
    return bends[:, :-2]


def _mean_square(values: Real) -> Real:
    mean: Real = np.vecdot(values, values) / max(values.shape[1], 1)
    return mean


@lru_cache(maxsize=64)
def _shapes(count: int, mains: tuple[float, ...]) -> tuple[Real, tuple[int, int], Real]:
    """The basis [sample, term] of drift, hum and outline, and where the last two start.

    They are orthogonal, and scaled so that a term's square is its mean square. Also returns
    [term, line], which is one where a term of the hum belongs to a line.
    """
    highest = min(DRIFT_TERMS + SKETCH, count) - 1
    smooth = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), highest)
    drift, outline = np.split(smooth, [min(DRIFT_TERMS, highest)], axis=1)
    # Hum may take a sixth of the terms at most, and none where it would look like an outline.
    envelopes = smooth[:, : min(_HUM_TERMS, count // 24)]
    lines = [line for line, cycles in enumerate(mains) if cycles * count >= 4]
    hum = [
        envelopes * wave(2 * np.pi * mains[line] * np.arange(count))[:, None]
        for line in lines
        for wave in (np.cos, np.sin)
    ]
    columns = np.hstack([drift, *hum, outline])
    starts = drift.shape[1], columns.shape[1] - outline.shape[1]
    line_of = np.eye(len(mains))[lines].repeat(2 * envelopes.shape[1], axis=0)
    return np.linalg.qr(columns)[0] / np.sqrt(count), starts, line_of


def _change(samples: Real, samples_per_period: float) -> Real:
    shift = int(samples_per_period + 1e-6)
    if is_whole(samples_per_period):
        return samples[:, shift : 2 * shift + 1] - samples[:, : shift + 1]
    # Read the second half between its samples, by Lagrange interpolation.
    fraction = samples_per_period - shift
    weights = [np.prod([(fraction - o) / (tap - o) for o in _TAPS if o != tap]) for tap in _TAPS]
    near = np.lib.stride_tricks.sliding_window_view(samples[:, shift + _TAPS[0] :], len(_TAPS), 1)
    change: Real = np.einsum("rst,t->rs", near, weights) - samples[:, : near.shape[1]]
    return change


def _aliasing(samples: Real, sharp: Real) -> Real:
    """[row]: the variance that aliasing adds to a sample.

    An edge that no filter has rounded slips by a whole sample now and then. The third difference of
    a step of height h holds 6h², and a slip is one sample wrong by h. Noise is rough too, but it
    shows in the ``sharp`` mismatch as well.
    """
    roughness = _mean_square(np.diff(samples[:, : samples.shape[1] // 2 + 3], 3, axis=1))
    return np.maximum(roughness - 2 * sharp, 0) / 12
