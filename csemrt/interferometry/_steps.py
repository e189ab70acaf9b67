"""The method's steps: synthetic aperture, decomposition, deconvolution, and back to space."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import CsemrtError
from csemrt.interferometry._grid import MIN_NODES, MU_0, FieldGrid, require_positive

# The Gaussian's standard deviation, in spacings. What folds back to a fraction f of Nyquist is
# weaker than what belongs there by exp(-2 (π · width)² (1 - f)): 1e-4 at 0.8, where the taper ends.
WIDTH = 1.5
# Standard deviations at which the Gaussian is cut: it is 1e-14 there.
_CUT = 8

# Limits of the stabilisation that is chosen from the data. The lower is the rounding of fields in
# single precision. The upper guards fields whose rim holds signal because no aperture was applied.
_LEAST, _MOST = 1e-7, 1e-3

# Fractions of the Nyquist wavenumber: the response is trusted up to the first, where the taper
# starts, and the taper reaches zero at the second.
TRUSTED, TAPER_END = 0.6, 0.8


def thinned_nodes(grid: FieldGrid, spacing_m: float) -> tuple[int, int]:
    """How many nodes are left along x and along y."""
    step_x, step_y = grid.steps_m
    return round(len(grid.x_m) * step_x / spacing_m), round(len(grid.y_m) * step_y / spacing_m)


def synthetic_aperture(grid: FieldGrid, spacing_m: float, width: float = WIDTH) -> FieldGrid:
    """Sum the sources with Gaussian weights, and keep one node every ``spacing_m``.

    ``width`` is the Gaussian's standard deviation in spacings. The result is centred on zero
    offset. What spreads past one edge comes in at the other, so that the result's spectrum is
    exactly the dense grid's times a Gaussian, which the deconvolution then cancels.
    """
    require_positive("the spacing", spacing_m)
    require_positive("the aperture's width", width)
    if spacing_m < max(grid.steps_m) * 0.999:
        raise CsemrtError(
            f"a spacing of {spacing_m:g} m is finer than the grid's own {max(grid.steps_m):g} m"
        )
    nodes = thinned_nodes(grid, spacing_m)
    if min(nodes) < MIN_NODES:
        span_m = min(np.ptp(grid.x_m), np.ptp(grid.y_m))
        raise CsemrtError(
            f"a spacing of {spacing_m:g} m leaves {nodes[0]} × {nodes[1]} nodes, and {MIN_NODES} "
            f"each way are needed: choose {span_m // MIN_NODES:g} m or less, or give a wider grid"
        )
    along_x = _weights(grid.x_m, grid.steps_m[0], nodes[0], spacing_m, width)
    along_y = _weights(grid.y_m, grid.steps_m[1], nodes[1], spacing_m, width)
    fields = np.empty((2, 4, *nodes), complex)
    for panel in np.ndindex(2, 4):
        fields[panel] = (along_y @ (along_x @ grid.fields[panel]).T).T
    x_m, y_m = ((np.arange(count, dtype=np.float64) - count // 2) * spacing_m for count in nodes)
    return replace(grid, x_m=x_m, y_m=y_m, fields=fields)


def _weights(
    offsets_m: Real, step_m: float, nodes: int, spacing_m: float, width: float
) -> "sparse.csr_array[np.float64]":
    """The matrix [thinned node, dense node] of Gaussian weights along one axis."""
    dense = np.rint(offsets_m / step_m)[:, None] * step_m / spacing_m
    half = int(np.ceil(_CUT * width))
    thinned = np.rint(dense).astype(int) + np.arange(-half, half + 1)
    weights = np.exp(-0.5 * ((thinned - dense) / width) ** 2)
    weights *= step_m / (spacing_m * width * np.sqrt(2 * np.pi))
    rows = (thinned + nodes // 2) % nodes
    columns = np.broadcast_to(np.arange(len(dense))[:, None], rows.shape)
    return sparse.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())), shape=(nodes, len(dense))
    )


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
