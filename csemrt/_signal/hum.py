"""Mains hum: its aliased frequencies, and the test for hum on a harmonic.

Far from a harmonic the taper shuts it out. Close to one it leaks in, too slowly varying for the
scatter to show all of it. Right on one it is as steady as the signal.
"""

from functools import lru_cache

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real
from csemrt._signal.rows import quantile
from csemrt._signal.windows import Windows

_MAINS_HZ = np.array([50.0, 60.0])
_LINES_HZ = np.concatenate([_MAINS_HZ, 3 * _MAINS_HZ])
# Judgements.
_ON_HZ = 0.1  # a ship's mains wanders, and a minute's stack resolves little better
_CLOSE = 4.0  # harmonics: from here the taper lets through under 0.1 %
_STANDS_OUT = 1.5  # times the TF at the harmonic below
_LOUD = 30.0  # times the other noise, in power


def affected_by_hum(
    windows: Windows, used: Mask, tf: Complex, var: Real, dof: Real, amperes: Complex
) -> Mask:
    """[row]: whether hum affects a stack [row, harmonic] of the windows ``used`` [row, window].

    A good anti-alias filter leaves no hum, so the frequency alone proves nothing. Hum that wanders
    is seen in the mismatch. Hum that does not shows as a TF that stands above the one below it,
    which a diffusing field's does not, or that is alone in scattering or curving.
    """
    layout = windows.layout
    counts, which = np.unique(windows.samples_per_period.max(axis=1), return_inverse=True)
    apart = np.array([_apart(layout.harmonics, layout.period_s, n) for n in counts.tolist()])[which]
    if not (apart < _CLOSE).any():
        return np.zeros(len(tf), bool)
    rest = quantile(windows.mismatch[:, :, 0].mean(axis=1), used, 0.75)
    loud = quantile(windows.hum, used[:, None], 0.75)[..., 0] > _LOUD * rest
    leaking = loud & (apart[:, : len(_MAINS_HZ)] < _CLOSE).any(axis=2)

    exposed = apart.min(axis=1) < min(_ON_HZ * layout.period_s, 0.5)
    rising = np.argsort(layout.harmonics)
    size, margin = np.abs(tf[:, rising]), 4 * np.sqrt(var[:, rising])
    odd = np.zeros_like(exposed)
    odd[:, rising[1:]] = (size - margin)[:, 1:] > _STANDS_OUT * (size + margin)[:, :-1]
    noise = (var * np.abs(amperes) ** 2)[:, rising]
    odd[:, rising[1:]] |= noise[:, 1:] > _LOUD * noise[:, :-1]
    # Each term of a trend costs two degrees of freedom.
    odd |= (dof > 0) & (dof < np.where(exposed | (dof == 0), np.inf, dof).min(axis=1)[:, None] - 2)
    odd &= exposed & ~exposed.all(axis=1, keepdims=True)
    return np.asarray(odd.any(axis=1) | leaking.any(axis=1))


@lru_cache(maxsize=64)
def mains(samples_per_period: float, period_s: float) -> tuple[float, ...]:
    """Where 50 and 60 Hz fall, in cycles per sample."""
    return tuple(_alias(_MAINS_HZ * period_s / samples_per_period).tolist())


def _alias(cycles: Real) -> Real:
    return np.asarray(np.abs(cycles - np.round(cycles)))


@lru_cache(maxsize=64)
def _apart(harmonics: tuple[int, ...], period_s: float, samples_per_period: float) -> Real:
    """[line, harmonic]: how many harmonics lie between them."""
    if not samples_per_period:
        return np.full((len(_LINES_HZ), len(harmonics)), np.inf)
    lines = samples_per_period * _alias(_LINES_HZ * period_s / samples_per_period)
    return np.asarray(np.abs(lines[:, None] - harmonics))
