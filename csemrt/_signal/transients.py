"""Find transients in the time domain, against the periods before and after.

A transient raises the mismatch (see `mismatch`) of both windows that share its stride, however near
a taper's edge it lies. So does a signal that grows or a hum that wanders, but they do it gradually.
"""

from dataclasses import dataclass, fields

import numpy as np

from csemrt._core.arrays import TINY, Mask, Real
from csemrt._signal.mismatch import DRIFT_TERMS
from csemrt._signal.rows import new, quantile, running_least, stacked
from csemrt._signal.windows import Windows

CONTEXT_WINDOWS = 16  # a stack with fewer borrows earlier windows to find the usual level
_FEWEST_WINDOWS = 5
# The usual level is the lower quartile, so that a burst over half of a stack still stands out.
_USUAL = 0.25
_MOSTLY_HIT = 300.0  # times the least: the quartile itself has been hit
_WHITE_GAIN = np.array([[2.0], [12.0]])  # [band, 1]: the mismatch of white noise of variance one
# Judgements. With them, Gaussian noise of any colour has fewer than one period in 10,000 named.
_RED_LIMIT = 40.0  # times the usual
_SIGMAS = 14.0
_GRADUAL = 2.0  # the mismatch may grow by this factor from one window to the next
_ALIKE = 0.6  # of a sketch's power: a neighbour that differs by less shows the same signal
_LOG_HUGE = 600.0
_FAST_CHANGE = 8.0  # times the usual change


@dataclass(frozen=True, slots=True)
class Transients:
    """The ``windows`` that touch a transient, and the ``periods`` that hold one: [row, window].

    ``fast_changing`` [row] tells where the signal changes far faster in some windows than in
    others, as it does under the antenna.
    """

    windows: Mask
    periods: Mask
    fast_changing: Mask

    def joined(self, below: "Transients") -> "Transients":
        return Transients(
            *(stacked(getattr(self, f.name), getattr(below, f.name)) for f in fields(self))
        )


def find_transients(windows: Windows, usable: Mask, ripple: Real | None = None) -> Transients:
    """Find the transients among the ``usable`` [row, window] windows.

    ``ripple`` [row, window] is the current's: see `Current`. The field repeats no better than it.
    """
    tested = usable & (usable.sum(axis=1, keepdims=True) >= _FEWEST_WINDOWS)
    use = tested[:, None, None]
    grain = (quantile(windows.grain, tested) + TINY)[:, None, None]
    mismatch = windows.mismatch
    samples = np.maximum(windows.samples_per_period.max(axis=1) / 2, 1)[:, None, None]
    usual = _usual(mismatch, use, _mostly_hit(samples[..., None])) + _WHITE_GAIN * grain
    growth = _growth(windows.sketch, tested, grain[:, 0, 0])
    gradual = _envelope(np.where(use, np.maximum(mismatch, usual), np.inf)) / _GRADUAL
    level = usual * growth[:, None, None]
    if ripple is not None:
        signal = windows.power
        rippling = (ripple * quantile(signal, tested))[:, None, None]
        level, gradual = level + rippling, gradual + rippling

    # Red noise has fewer independent samples than it has samples.
    whiteness = usual / _WHITE_GAIN
    whiteness = np.clip(whiteness[:, :, 1] / whiteness[:, :, 0], 1e-3, 1)
    sharp_limit = _limit(samples)
    broad_limit = np.maximum(np.minimum(_limit(samples * whiteness), _RED_LIMIT), sharp_limit)
    scaled = mismatch / np.stack([broad_limit, sharp_limit], axis=2)
    loud = (scaled / level).max(axis=2) * tested[:, None]
    sudden = (scaled / np.maximum(level, gradual)).max(axis=2) * tested[:, None]
    fast_changing = np.asarray(growth.max(axis=1) > _FAST_CHANGE)
    # What began suddenly is a transient for as long as it lasts.
    worst = np.where(
        _runs_with(loud > 1, (sudden > 1) & ~fast_changing[:, None, None]), loud, sudden
    )
    strides = _locate(worst, mismatch[:, :, 0], tested[:, None])
    return Transients(
        windows=(strides[..., :-1] | strides[..., 1:]).any(axis=1) & tested,
        periods=strides[:, 1, :-1] | strides[:, 0, 1:],
        fast_changing=fast_changing,
    )


def _runs_with(mask: Mask, seeds: Mask) -> Mask:
    """The runs of ``mask`` along its last axis that hold one of ``seeds``."""
    if not seeds.any():
        return seeds
    breaks = ~mask
    breaks[..., 0] = True
    run = np.cumsum(breaks).reshape(mask.shape)
    return np.asarray(mask & np.isin(run, run[seeds], kind="table"))


def _usual(energy: Real, use: Mask, mostly_hit: Real | float = _MOSTLY_HIT) -> Real:
    """The usual level of energy [row, cell, ..., window], reduced to one cell and one window.

    Sharing it between the cells steadies it.
    """
    usual = quantile(energy, use, _USUAL).mean(axis=1, keepdims=True)
    least = np.where(use, energy, np.inf).min(axis=(1, -1), keepdims=True)
    return np.asarray(np.minimum(usual, mostly_hit * least))


def _mostly_hit(samples: Real) -> Real:
    """The ratio of quartile to least above which the quartile itself holds a transient.

    It is higher for very few samples: a mean square of ν terms is under ε with the chance ε^(ν/2).
    """
    return np.maximum(_MOSTLY_HIT, 1e6 ** (2 / np.maximum(samples - DRIFT_TERMS, 1)))


def _limit(samples: Real) -> Real:
    """The multiple of its usual value that a mean square of so many samples does not reach."""
    limit: Real = 1.5 * np.exp(_SIGMAS / np.sqrt(samples + 8)) * (1 + (8 / samples) ** 4)
    return limit


def _growth(sketch: Real, tested: Mask, floor: Real) -> Real:
    """[row, window]: how much more than usual the signal itself is changing, in power.

    It takes three alike sketches in a row to show that. Two transients can make two alike.
    """
    energy = _power(sketch)
    apart = np.where(tested[:, 1:] & tested[:, :-1], _power(np.diff(sketch)), np.inf)
    apart = _padded(apart, np.inf)
    alike = np.maximum(apart[:, 1:], apart[:, :-1]) < _ALIKE * energy
    growth = energy * alike / (3 * _usual(energy[:, None], tested[:, None])[:, 0] + floor)
    # Taking in the neighbours bridges the moment at which a passing signal stands still.
    for _ in range(2):
        beside = _padded(growth, 0)
        growth = np.maximum(np.maximum(beside[:, :-2], beside[:, 2:]), growth)
    return np.maximum(growth, 1)


def _power(sketch: Real) -> Real:
    return np.asarray(np.einsum("rctw,rctw->rw", sketch, sketch))


def _padded(values: Real, fill: float) -> Real:
    """Add a window at either end."""
    padded = new((*values.shape[:-1], values.shape[-1] + 2), fill)
    padded[..., 1:-1] = values
    return padded


def _envelope(energy: Real) -> Real:
    """The highest curve under ``energy`` that is nowhere steeper than is gradual."""
    height, rise = np.log(energy), np.log(_GRADUAL) * np.arange(energy.shape[-1])
    onward = running_least(height - rise) + rise
    back = running_least((height + rise)[..., ::-1])[..., ::-1] - rise
    # The cap keeps the far end of a long gap finite.
    envelope: Real = np.exp(np.minimum(np.minimum(onward, back), _LOG_HUGE))
    return envelope


def _locate(excess: Real, energy: Real, tested: Mask) -> Mask:
    """[row, cell, stride]: the strides behind each ``excess`` [row, cell, window] above one."""
    # A neighbour that could not be tested is a likelier cause than one that looks clean.
    suspicion = _padded(np.where(tested, excess, 1.0), 1.0)
    hit = suspicion > 1
    strides = hit[..., :-1] & hit[..., 1:]
    lone = hit[..., 1:-1] & ~hit[..., :-2] & ~hit[..., 2:]
    earlier = suspicion[..., :-2] > suspicion[..., 2:]
    strides[..., :-1] |= lone & earlier
    strides[..., 1:] |= lone & ~earlier

    # A transient alone gives its two windows the same energy. Two of those in a row are no run.
    pair = np.zeros_like(strides)
    pair[..., 1:-1] = np.abs(np.diff(energy)) < 0.1 * energy[..., 1:]
    pair &= strides
    opens, closes = pair[..., 1:-3] & ~hit[..., :-5], pair[..., 3:-1] & ~hit[..., 5:]
    strides[..., 2:-2] &= ~(opens & closes)
    # Nothing follows the last window: what its first stride cannot explain is in its second.
    unexplained = ~pair[..., -2] & ((energy[..., -1] > energy[..., -2]) | ~hit[..., -4])
    strides[..., -1] |= strides[..., -2] & unexplained
    return strides
