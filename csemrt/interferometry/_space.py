"""From the deconvolution's result to the space domain. Wavenumbers rise through zero."""

import numpy as np

from csemrt._arrays import Complex, Real

# Fractions of the Nyquist wavenumber: the response is trusted up to the first, where the taper
# starts, and the taper reaches zero at the second.
TRUSTED, TAPER_END = 0.6, 0.8


def fill_zero_wavenumber(r: Complex) -> Complex:
    """Return ``r`` [mode, mode, kx, ky] with zero wavenumber filled from its neighbours.

    At zero wavenumber the two modes are the same wave, so both take the value of the TE
    neighbours, extrapolated in k². The TM neighbours, which the paper copies, lie on the flank of
    the guided wave, and are off by more than the value itself on the canonical model.
    """
    i, j = r.shape[2] // 2, r.shape[3] // 2
    rings = np.array(
        [r[:, :, [i - n, i + n, i, i], [j, j, j - n, j + n]].mean(axis=-1) for n in (1, 2, 3)]
    )
    filled = r.copy()
    filled[:, :, i, j] = rings[0]
    filled[[0, 1], [0, 1], i, j] = rings[:, 1, 1] @ [1.5, -0.6, 0.1]  # exact up to k⁴
    return filled


def nyquist_fraction(kx: Real, ky: Real) -> Real:
    """Each wavenumber [kx, ky] as a fraction of Nyquist."""
    x, y = (k / (len(k) * (k[1] - k[0]) / 2) for k in (kx, ky))
    fraction: Real = np.hypot(x[:, None], y)
    return fraction


def taper(kx: Real, ky: Real) -> Real:
    """Weights [kx, ky]: 1 up to 0.6 of Nyquist, falling as a cosine to 0 at 0.8."""
    ramp = np.clip((nyquist_fraction(kx, ky) - TRUSTED) / (TAPER_END - TRUSTED), 0, 1)
    return np.asarray((1 + np.cos(np.pi * ramp)) / 2)


def to_space(r: Complex, kx: Real, ky: Real) -> Complex:
    """The inverse Fourier transform of ``r`` [..., kx, ky], in 1/m², centred on zero offset."""
    space = np.empty(r.shape, complex)
    scale = (kx[1] - kx[0]) * (ky[1] - ky[0]) / (2 * np.pi) ** 2
    for panel in np.ndindex(r.shape[:-2]):
        transform = np.fft.ifft2(np.fft.ifftshift(r[panel]), norm="forward")
        space[panel] = scale * np.fft.fftshift(transform)
    return space
