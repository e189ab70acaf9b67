"""Interferometry by multidimensional deconvolution (Hunziker, Slob, Fan, Snieder & Wapenaar).

It turns seafloor fields on a grid of offsets into the reflection response of what lies below,
free of the airwave, the direct field, and the source's height and strength. ``retrieve`` runs
the steps, each of which can also be called alone. ``grid_stacks`` makes the grid from stacks.

Axes are right-handed with z down, time dependence is exp(+iωt), and the mode axis is TM, TE.
"""

from csemrt.interferometry._coverage import Coverage, grid_stacks
from csemrt.interferometry._figure import draw
from csemrt.interferometry._grid import FieldGrid, Layers
from csemrt.interferometry._retrieve import Response, retrieve
from csemrt.interferometry._steps import (
    Modes,
    decompose,
    deconvolve,
    fill_zero_wavenumber,
    synthetic_aperture,
    taper,
    to_space,
)

__all__ = [
    "Coverage",
    "FieldGrid",
    "Layers",
    "Modes",
    "Response",
    "decompose",
    "deconvolve",
    "draw",
    "fill_zero_wavenumber",
    "grid_stacks",
    "retrieve",
    "synthetic_aperture",
    "taper",
    "to_space",
]
