"""Step 2: the fields' up- and downgoing TM and TE parts."""

from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Complex, Real
from csemrt.interferometry._grid import MU_0, FieldGrid


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Modes:
    """The horizontal electric field just below the receivers, as [mode, source, kx, ky].

    TM is its component along the wavenumber, TE the one across; ``down + up`` is the whole of
    it. ``kx`` and ``ky`` are in rad/m and rise through zero.
    """

    kx: Real
    ky: Real
    down: Complex
    up: Complex


def decompose(grid: FieldGrid) -> Modes:
    """Split the fields by the impedances of the medium just below the receivers.

    With Γ = √(k² + iωμσ), and r along and φ across the wavenumber, the parts are
    (E_r ± (Γ/σ) H_φ) / 2 for TM and (E_φ ∓ (iωμ/Γ) H_r) / 2 for TE, the upper sign downgoing.
    """
    kx, ky = wavenumbers(grid)
    zeta = 2j * np.pi * grid.freq_hz * MU_0
    gamma = np.sqrt(kx[:, None] ** 2 + ky**2 + zeta * grid.conductivity_s_m)
    down = np.empty((2, 2, len(kx), len(ky)), complex)
    up = np.empty_like(down)
    for source in range(2):
        e_r, e_phi, h_r, h_phi = polar_spectra(grid, source)
        from_h = gamma / grid.conductivity_s_m * h_phi, -zeta / gamma * h_r
        for mode, electric in enumerate((e_r, e_phi)):
            down[mode, source] = (electric + from_h[mode]) / 2
            up[mode, source] = (electric - from_h[mode]) / 2
    return Modes(kx=kx, ky=ky, down=down, up=up)


def wavenumbers(grid: FieldGrid) -> tuple[Real, Real]:
    kx, ky = (
        2 * np.pi / (count * step) * (np.arange(count, dtype=float) - count // 2)
        for count, step in zip(grid.fields.shape[2:], grid.steps_m, strict=True)
    )
    return kx, ky


def polar_spectra(grid: FieldGrid, source: int) -> tuple[Complex, Complex, Complex, Complex]:
    """One source's E_r, E_φ, H_r and H_φ, each [kx, ky]. At zero wavenumber, r is x."""
    kx, ky = wavenumbers(grid)
    angle = np.arctan2(ky, kx[:, None])
    cos, sin = np.cos(angle), np.sin(angle)
    to_corner = [-index for index in grid.origin]
    ex, ey, hx, hy = (
        np.fft.fftshift(np.fft.fft2(np.roll(values, to_corner, (0, 1)))) * np.prod(grid.steps_m)
        for values in grid.fields[source]
    )
    return cos * ex + sin * ey, cos * ey - sin * ex, cos * hx + sin * hy, cos * hy - sin * hx
