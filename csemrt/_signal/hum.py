"""Tell when the mains, or its alias, sits on a harmonic.

Hum at any other frequency is noise like the rest: the taper shuts most of it out, and the error bar
holds what is left. On a harmonic it is as steady as the signal, and no scatter shows it.
"""

from functools import lru_cache

import numpy as np

from csemrt._arrays import Complex, Mask, Real

_LINES_HZ = np.array([50.0, 60.0, 150.0, 180.0])
_NEAR_HZ = 0.1  # a ship's mains wanders, and a minute's stack resolves little better
_STANDS_OUT = 1.5  # times the TF at the harmonic below: a judgement


def on_a_harmonic(tf: Complex, var: Real, dof: Real, freqs_hz: Real, rates_hz: Real) -> Mask:
    """[row], from stacks [row, harmonic] and sample rates [row].

    A good anti-alias filter leaves no hum, so the frequency alone proves nothing. The TF there must
    also stand above the one below it, which a diffusing field does not, or be alone in curving.
    """
    rates, which = np.unique(rates_hz, return_inverse=True)
    freqs = tuple(freqs_hz.tolist())
    exposed = np.array([_exposed(freqs, rate_hz) for rate_hz in rates.tolist()])[which]
    if not exposed.any():
        return np.zeros(len(tf), bool)
    rising = np.argsort(freqs_hz)
    size, margin = np.abs(tf[:, rising]), 4 * np.sqrt(var[:, rising])
    odd = np.zeros_like(exposed)
    odd[:, rising[1:]] = (size - margin)[:, 1:] > _STANDS_OUT * (size + margin)[:, :-1]
    # Each term of a trend costs two degrees of freedom.
    odd |= (dof > 0) & (dof < np.where(exposed | (dof == 0), np.inf, dof).min(axis=1)[:, None] - 2)
    return np.asarray((odd & exposed).any(axis=1) & ~exposed.all(axis=1))


@lru_cache(maxsize=64)
def _exposed(freqs_hz: tuple[float, ...], rate_hz: float) -> Mask:
    if not rate_hz:
        return np.zeros(len(freqs_hz), bool)
    aliases_hz = np.abs(_LINES_HZ - rate_hz * np.round(_LINES_HZ / rate_hz))
    return np.asarray((np.abs(np.array(freqs_hz)[:, None] - aliases_hz) < _NEAR_HZ).any(axis=1))
