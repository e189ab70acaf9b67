"""The conductivity just below the receivers, from the near field."""

from dataclasses import replace

import numpy as np

from csemrt._errors import CsemrtError
from csemrt.interferometry._decompose import polar_spectra, wavenumbers
from csemrt.interferometry._grid import MU_0, FieldGrid
from csemrt.interferometry._space import nyquist_fraction


def estimate_conductivity(grid: FieldGrid) -> float:
    """Solve E_r / H_φ = Γ / σ where the wavenumber is too high for anything to come back up.

    That band is where H has fallen to between 8 and 37 % of its peak, so the estimate holds for
    about half the source's height below the receivers. The grid's own conductivity is not used.
    """
    near = _near_field(grid)
    e_r, _, _, h_phi = np.stack([polar_spectra(near, source) for source in range(2)], axis=1)
    kx, ky = wavenumbers(near)
    strength = np.linalg.norm(h_phi, axis=0)
    level = strength / strength.max()
    band = (level > 0.08) & (level < 0.37) & (nyquist_fraction(kx, ky) < 0.4)
    impedance = np.sum(e_r * h_phi.conj(), axis=0)[band] / strength[band] ** 2
    k, zeta = np.hypot(kx[:, None], ky)[band], 2j * np.pi * grid.freq_hz * MU_0
    roots = (zeta / impedance + np.sqrt((zeta / impedance) ** 2 + 4 * k**2)) / (2 * impedance)
    if not (len(roots) and np.median(roots.real) > 0):
        raise CsemrtError(
            "the near field gives no conductivity for the seafloor: check the channels' azimuths "
            "and polarities, or give the conductivity"
        )
    return float(np.median(roots.real))


def _near_field(grid: FieldGrid, half: int = 128) -> FieldGrid:
    """The middle of the grid, its outer half faded so that the edges leak nothing."""
    i, j = grid.origin
    x, y = slice(max(0, i - half), i + half), slice(max(0, j - half), j + half)
    x_m, y_m = grid.x_m[x], grid.y_m[y]
    fade_x, fade_y = (
        np.sin(np.pi / 2 * np.interp(m, [m[0], m[0] / 2, m[-1] / 2, m[-1]], [0, 1, 1, 0])) ** 2
        for m in (x_m, y_m)
    )
    fields = grid.fields[:, :, x, y] * np.outer(fade_x, fade_y)
    return replace(grid, x_m=x_m, y_m=y_m, fields=fields)
