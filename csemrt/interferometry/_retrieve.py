"""The whole method, from a grid of fields to the reflection response."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt.interferometry import _diagnose
from csemrt.interferometry._grid import FieldGrid, skin_depth_m
from csemrt.interferometry._steps import (
    choose_stabilisation,
    decompose,
    deconvolve,
    fill_zero_wavenumber,
    synthetic_aperture,
    taper,
    to_space,
)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Response:
    """The reflection response of everything below the receivers.

    ``r`` [upgoing mode, downgoing mode, kx, ky] is the ratio of horizontal electric fields, TM
    first, untapered, and trusted below 0.6 of Nyquist. ``r_space`` [mode, mode, x, y], in 1/m²,
    is the transform of ``r * taper``. ``measures`` holds ``roughness``, ``cross_mode`` and
    ``band_edge``; ``warnings`` maps a name to a sentence, and is empty when all is well.
    """

    kx: Real
    ky: Real
    r: Complex
    taper: Real
    x_m: Real
    y_m: Real
    r_space: Complex
    freq_hz: float
    conductivity_s_m: float
    spacing_m: float
    stabilisation: float
    measures: Mapping[str, float]
    warnings: Mapping[str, str]


def retrieve(
    grid: FieldGrid, spacing_m: float | None = None, stabilisation: float | None = None
) -> Response:
    """Run the synthetic aperture, the decomposition and the deconvolution, and check the result.

    By default the spacing is the grid's step, doubled while it stays within a quarter of a skin
    depth, and the stabilisation is chosen from the data.
    """
    skin_m = skin_depth_m(grid.freq_hz, grid.conductivity_s_m)
    if spacing_m is None:
        spacing_m = _default_spacing_m(grid, skin_m)
    thinned = synthetic_aperture(grid, spacing_m)
    x_m, y_m, modes = thinned.x_m, thinned.y_m, decompose(thinned)
    if stabilisation is None:
        stabilisation = choose_stabilisation(modes)
    kx, ky, r = modes.kx, modes.ky, deconvolve(modes, stabilisation)
    del thinned, modes  # with no thinning, each is as large as the input
    r = fill_zero_wavenumber(r)
    weights = taper(kx, ky)
    band = _diagnose.signal_band(kx, ky, skin_m)
    measures = {
        "roughness": _diagnose.roughness(grid),
        "cross_mode": _diagnose.cross_mode(r, band),
        "band_edge": _diagnose.band_edge(r, kx, ky, band),
    }
    typical = float(np.median(np.abs(r[0, 0, band])))
    return Response(
        kx=kx,
        ky=ky,
        r=r,
        taper=weights,
        x_m=x_m,
        y_m=y_m,
        r_space=to_space(r * weights, kx, ky),
        freq_hz=grid.freq_hz,
        conductivity_s_m=grid.conductivity_s_m,
        spacing_m=spacing_m,
        stabilisation=stabilisation,
        measures=measures,
        warnings=_diagnose.list_warnings(grid, spacing_m, measures, typical),
    )


def _default_spacing_m(grid: FieldGrid, skin_m: float) -> float:
    step_m = max(grid.steps_m)
    widest_m = min(skin_m / 4, grid.reach_m / 8)
    return step_m * 2.0 ** max(0, math.floor(math.log2(widest_m / step_m)))
