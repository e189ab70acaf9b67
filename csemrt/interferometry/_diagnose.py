"""Measures of how far a retrieved response can be trusted, and the warnings that they raise.

The thresholds are judgements, set on the canonical model near where R(TM,TM) misses by 3 %.
"""

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real
from csemrt.interferometry._grid import FieldGrid, skin_depth_m
from csemrt.interferometry._steps import TRUSTED, nyquist_fraction

ROUGH, TOO_ROUGH = 3e-3, 2e-2
CROSS_MODE = 0.05
BAND_EDGE = 0.03
REACH_SKIN_DEPTHS = 13
# No passive earth sends back more than it gets, and a buried one sends back far less.
STRONGEST = 0.9


def roughness(grid: FieldGrid) -> float:
    """The near field's magnetic spectrum at the grid's Nyquist wavenumber, relative to its peak.

    For a source at height h it is about 1 / cosh(π h / step), and what folds onto the low
    wavenumbers goes as its square. It needs no stated height, and it sees rough errors too.
    """
    i, j = grid.origin
    half = min(64, i, j, len(grid.x_m) - 1 - i, len(grid.y_m) - 1 - j)
    window = np.hanning(2 * half + 1)[:-1]
    near = grid.fields[:, 2:, i - half : i + half, j - half : j + half] * np.outer(window, window)
    spectra = np.linalg.norm(np.fft.fft2(near), axis=1)
    at_nyquist = np.maximum(spectra[:, half, 0], spectra[:, 0, half])
    return float(np.max(at_nyquist / np.maximum(spectra.max(axis=(1, 2)), np.finfo(float).tiny)))


def signal_band(kx: Real, ky: Real, skin_m: float) -> Mask:
    """The trusted wavenumbers, other than zero, at which a deep reflector can be seen."""
    k = np.hypot(kx[:, None], ky)
    first_ring = 1.01 * max(kx[1] - kx[0], ky[1] - ky[0])
    band: Mask = (k > 0) & (k <= max(1 / skin_m, first_ring)) & (nyquist_fraction(kx, ky) < TRUSTED)
    return band


def cross_mode(r: Complex, band: Mask) -> float:
    """The root mean square of the cross-mode terms in ``band``, relative to the pure modes'."""
    (tm, tm_te), (te_tm, te) = np.sum(np.abs(r[:, :, band]) ** 2, axis=-1)
    return float(np.sqrt((tm_te + te_tm) / max(tm + te, _weakest(band))))


def _weakest(band: Mask) -> float:
    # Over a half-space every term is rounding and truncation, and their ratios mean nothing.
    return float(np.count_nonzero(band) * 1e-3**2)


def band_edge(r: Complex, kx: Real, ky: Real, band: Mask) -> float:
    """R(TM,TM) where the taper starts, relative to its peak. Noise averages out round the ring."""
    distance = np.abs(nyquist_fraction(kx, ky) - TRUSTED)
    ring = distance <= 1 / min(len(kx), len(ky))
    edge = abs(r[0, 0, ring].mean())
    return float(edge / max(np.abs(r[0, 0, band]).max(), edge, 1e-3))


def sampling_warning(grid: FieldGrid, rough: float) -> str:
    step_m = max(grid.steps_m)
    return (
        f"the sampling is too coarse for the near field, or the shortest offsets are noisy: "
        f"{rough:.1%} of the spectrum's peak is left at the Nyquist wavenumber of the {step_m:g} m "
        f"grid. Sample at 0.4 of the source's height or closer"
    )


def list_warnings(
    grid: FieldGrid, spacing_m: float, measures: dict[str, float], typical: float
) -> dict[str, str]:
    """Map the name of each warning to its sentence. ``typical`` is the median of |R(TM,TM)|."""
    reach_needed_m = REACH_SKIN_DEPTHS * skin_depth_m(grid.freq_hz, grid.conductivity_s_m)
    warnings = {}
    if typical > STRONGEST:
        warnings["unphysical"] = (
            f"the upgoing field is {typical:.3g} times the downgoing: check that H is in A/m and "
            "not tesla, that the axes are right-handed with z down, and the conductivity"
        )
    if measures["roughness"] > ROUGH:
        warnings["undersampled"] = sampling_warning(grid, measures["roughness"])
    if grid.reach_m < reach_needed_m:
        warnings["short_offsets"] = (
            f"offsets reach only {grid.reach_m:.0f} m on every side, which cuts off the guided "
            f"wave and biases the low wavenumbers: about {reach_needed_m:.0f} m are needed"
        )
    if measures["cross_mode"] > CROSS_MODE:
        warnings["not_layered"] = (
            f"the cross-mode terms are {measures['cross_mode']:.0%} of the pure modes: the earth "
            "is not layered, as this method assumes, or the fields are noisy or misoriented"
        )
    if measures["band_edge"] > BAND_EDGE:
        warnings["aliased"] = (
            f"the response is aliased at a spacing of {spacing_m:g} m: it still has "
            f"{measures['band_edge']:.0%} of its peak at {TRUSTED} of Nyquist. It holds below that "
            "wavenumber, but the space domain is band-limited: choose a smaller spacing"
        )
    return warnings
