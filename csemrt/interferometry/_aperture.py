"""Step 1: synthetic-aperture sources, which let the grid be thinned without aliasing."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from csemrt._arrays import Real
from csemrt._errors import CsemrtError
from csemrt.interferometry._grid import MIN_NODES, FieldGrid, require_positive

# The Gaussian's standard deviation, in spacings. What folds back to a fraction f of Nyquist is
# weaker than what belongs there by exp(-2 (π · width)² (1 - f)): 1e-4 at 0.8, where the taper ends.
WIDTH = 1.5
# Standard deviations at which the Gaussian is cut: it is 1e-14 there.
_CUT = 8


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
