"""The antenna's field on the seafloor, from a table that ``tools/make_field_table.py`` makes."""

from importlib.resources import files

import numpy as np
from scipy.interpolate import CubicSpline

from csemrt._core.arrays import Complex, Real

SEAFLOOR_M, ALTITUDE_M = 1000.0, 50.0
HIGHEST_HZ = 32.0
_NODES_PER_ALTITUDE = 4  # along the antenna: the nearest field changes over about one altitude


class Earth:
    """Fields for each ampere-metre at chosen frequencies; zero beyond the table's last range."""

    def __init__(self, freqs_hz: Real, length_m: float) -> None:
        with files(__package__).joinpath("canonical.npz").open("rb") as file:
            table = dict(np.load(file))
        ranges_m = table["ranges_m"]
        self._furthest_m = ranges_m[-1]
        # Splines do best on what is left without the spreading, and in √f, as diffusion goes.
        level = table["fields"] / _spreading(ranges_m)[:, None, None]
        chosen = CubicSpline(np.sqrt(table["freqs_hz"]), level, axis=2)(np.sqrt(freqs_hz))
        self._level = CubicSpline(ranges_m, chosen)
        count = 4 + round(_NODES_PER_ALTITUDE * length_m / ALTITUDE_M)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self._nodes_m, self._weights = nodes * length_m / 2, weights / 2

    def fields(self, x_m: Real, y_m: Real) -> Complex:
        """E and then B, as [place, 6, frequency], in the antenna's frame.

        x is ahead of the antenna's centre, y to starboard and z down.
        """
        x_m, y_m = x_m[:, None] - self._nodes_m, y_m[:, None]
        range_m = np.maximum(np.hypot(x_m, y_m), 1e-3)
        cos, sin = x_m / range_m, y_m / range_m
        weight = self._weights * _spreading(range_m) * (range_m < self._furthest_m)
        parts = self._level(np.minimum(range_m, self._furthest_m))

        def summed(part: int, pattern: Real) -> Complex:
            total: Complex = np.einsum("pn,pnf->pf", weight * pattern, parts[:, :, part])
            return total

        return np.stack(
            [
                summed(0, cos**2) + summed(1, sin**2),
                summed(0, cos * sin) - summed(1, cos * sin),
                summed(2, cos),
                summed(4, cos * sin) - summed(3, cos * sin),
                summed(3, cos**2) + summed(4, sin**2),
                summed(5, sin),
            ],
            axis=1,
        )


def _spreading(range_m: Real) -> Real:
    return (range_m**2 + ALTITUDE_M**2) ** -1.5
