"""From scattered offsets to a regular grid. Points are [point, x and y].

SciPy's spatial and interpolation packages take a second to load, so they are imported where used.
"""

from collections.abc import Callable

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real

# A node this near a point, in steps, takes that point's value.
_COINCIDENT = 1e-4
# A tile is at most so many gaps between points wide, and is fitted with a margin of so many.
_TILE, _MARGIN = 8, 4


def sampling_m(points_m: Real, radius_m: float) -> float | None:
    """The typical gap between points within ``radius_m`` of zero, along the coarser axis.

    None if the points do not surround zero offset, as on a single line.
    """
    from scipy.spatial import Delaunay, QhullError

    nearest = points_m[np.argsort(np.hypot(*points_m.T))[:5000]]
    try:
        mesh = Delaunay(nearest)
    except (QhullError, ValueError):
        return None
    # A sunflower of probes weights the triangles by area, so repeated points do not count.
    n = np.arange(400)
    probes = radius_m * np.sqrt(n / len(n)) * np.exp(2.39996j * n)
    triangles = mesh.find_simplex(np.c_[probes.real, probes.imag])
    if triangles[0] < 0:
        return None
    corners = nearest[mesh.simplices[triangles[triangles >= 0]]]
    # The lower quartile, because lines that wander widen most triangles.
    return round(float(np.quantile(np.ptp(corners, axis=1).max(axis=1), 0.25)), 6)


def covered_box(covered: Mask, origin: tuple[int, int]) -> tuple[slice, slice]:
    """Grow a rectangle from ``origin``, side by side in turn, while it holds no uncovered node."""
    if not covered[origin]:
        return slice(0, 0), slice(0, 0)
    low, high = list(origin), [index + 1 for index in origin]
    grew = True
    while grew:
        grew = False
        for axis, rows in enumerate((covered, covered.T)):
            across = slice(low[1 - axis], high[1 - axis])
            if low[axis] > 0 and rows[low[axis] - 1, across].all():
                low[axis], grew = low[axis] - 1, True
            if high[axis] < len(rows) and rows[high[axis], across].all():
                high[axis], grew = high[axis] + 1, True
    return slice(low[0], high[0]), slice(low[1], high[1])


def merge(points: Real, values: Complex, cell: float) -> tuple[Real, Complex]:
    """Average the points, and their values [point, column], that share a square cell."""
    cells = np.rint(points / cell).astype(np.int64)
    _, group, counts = np.unique(
        (cells[:, 0] << 32) + cells[:, 1], return_inverse=True, return_counts=True
    )
    order, starts = np.argsort(group, kind="stable"), np.cumsum(counts) - counts
    return (
        np.add.reduceat(points[order], starts) / counts[:, None],
        np.asarray(np.add.reduceat(values[order], starts) / counts[:, None], complex),
    )


class Scatter:
    """Values [point, column] at scattered points, in units of the grid's step.

    Points within a quarter of a step of each other are averaged.
    """

    def __init__(self, points: Real, values: Complex) -> None:
        from scipy.spatial import KDTree

        self.points, self.values = merge(points, values, 0.25)
        self._tree = KDTree(self.points, balanced_tree=False)

    def holes(self, nodes: Real, limit: float) -> Real:
        """Each node's distance to the nearest point; infinite beyond ``limit``."""
        return np.asarray(self._tree.query(nodes, distance_upper_bound=limit)[0])

    def interpolate(self, nodes: Real, advance: Callable[[float], None]) -> Complex:
        """Values [x, y, column] at nodes [x, y, 2], from a quintic spline for each tile.

        Tiles grow with the gaps between points and shrink towards zero offset. ``advance`` is
        given each finished tile's share of the nodes.
        """
        holes, nearest = map(np.asarray, self._tree.query(nodes))
        result: Complex = self.values[nearest]
        tiles = [(0, nodes.shape[0], 0, nodes.shape[1])]
        while tiles:
            x0, x1, y0, y1 = tiles.pop()
            tile = np.s_[x0:x1, y0:y1]
            if (hole := float(holes[tile].max())) > _COINCIDENT:
                gap = max(1.0, 2 * hole)
                distance = np.abs(nodes[tile]).max(axis=-1).min()
                if max(x1 - x0, y1 - y0) > min(_TILE * gap, max(_TILE, distance / 2)):
                    tiles += _halves(x0, x1, y0, y1)
                    continue
                result[tile] = self._fit(nodes[tile], gap)
            advance(holes[tile].size / holes.size)
        return result

    def _fit(self, nodes: Real, gap: float) -> Complex:
        from scipy.interpolate import RBFInterpolator

        centre = (nodes[0, 0] + nodes[-1, -1]) / 2
        radius = max(nodes.shape[:2]) / 2 + _MARGIN * gap
        near = self._tree.query_ball_point(centre, radius, p=np.inf)
        points, values = merge(self.points[near], self.values[near], gap / 4)
        # The smoothing only keeps two points on either side of a cell's edge from making a spike.
        spline = RBFInterpolator((points - centre) / gap, values, kernel="quintic", smoothing=1e-3)
        return np.reshape(spline((nodes.reshape(-1, 2) - centre) / gap), (*nodes.shape[:2], -1))


def _halves(x0: int, x1: int, y0: int, y1: int) -> list[tuple[int, int, int, int]]:
    if x1 - x0 >= y1 - y0:
        return [(x0, (x0 + x1) // 2, y0, y1), ((x0 + x1) // 2, x1, y0, y1)]
    return [(x0, x1, y0, (y0 + y1) // 2), (x0, x1, (y0 + y1) // 2, y1)]
