"""Step 3: the stabilised 2 × 2 deconvolution, for each wavenumber."""

import math

import numpy as np

from csemrt._arrays import Complex, Real
from csemrt._errors import CsemrtError
from csemrt.interferometry._decompose import Modes

# Limits of the stabilisation that is chosen from the data. The lower is the rounding of fields in
# single precision. The upper guards fields whose rim holds signal because no aperture was applied.
_LEAST, _MOST = 1e-7, 1e-3


def choose_stabilisation(modes: Modes) -> float:
    """The level of the data's errors, as a fraction of the strongest downgoing field.

    The aperture leaves no reflection on the rim of the spectrum, so what seems to come up there
    is noise and aliasing. A downgoing field that is no stronger cannot be divided by.
    """
    x, y = (np.abs(k) >= 0.9 * k.max() for k in (modes.kx, modes.ky))
    rim = modes.up[:, :, x[:, None] | y] / _strengths(modes)[:, None]
    return float(np.clip(np.median(np.linalg.norm(rim, axis=(0, 1))), _LEAST, _MOST))


def deconvolve(modes: Modes, stabilisation: float | None = None) -> Complex:
    """Solve up = R · down for R [upgoing mode, downgoing mode, kx, ky].

    R = up · downᴴ (down · downᴴ + ε² I)⁻¹, after scaling each source so that its strongest
    downgoing field is 1: neither source's strength then matters. ``stabilisation`` is ε, chosen
    from the data by default. The paper's eq. 2 adds ε² to ``down`` itself, which is not positive
    definite and could so be made singular.
    """
    if stabilisation is None:
        stabilisation = choose_stabilisation(modes)
    if not 0 <= stabilisation < math.inf:
        raise CsemrtError(f"the stabilisation must be zero or more, not {stabilisation:g}")
    strengths = _strengths(modes)[:, None]
    r = np.empty_like(modes.up)
    for row in range(len(modes.kx)):  # a row at a time keeps the temporaries small
        down, up = modes.down[:, :, row] / strengths, modes.up[:, :, row] / strengths
        r[:, :, row] = np.einsum("msk,snk->mnk", up, _damped_inverse(down, stabilisation))
    return r


def _strengths(modes: Modes) -> Real:
    peaks: Real = np.abs(modes.down).max(axis=(0, 2, 3))
    return np.where(peaks > 0, peaks, 1.0)


def _damped_inverse(m: Complex, epsilon: float) -> Complex:
    """mᴴ (m mᴴ + ε² I)⁻¹ of [2, 2, k], in a closed form that does not square the condition."""
    determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    adjugate = np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    above = determinant.conj() * adjugate + epsilon**2 * m.conj().swapaxes(0, 1)
    below = np.abs(determinant) ** 2 + epsilon**2 * (np.sum(np.abs(m) ** 2, (0, 1)) + epsilon**2)
    inverse: Complex = np.divide(above, below, out=np.zeros_like(above), where=below > 0)
    return inverse
