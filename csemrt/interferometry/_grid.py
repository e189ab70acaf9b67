"""Fields on a regular grid of offsets, and the layered earth to compare a result with."""

import math
from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import CsemrtError

MU_0 = 4e-7 * math.pi
COMPONENTS = ("Ex", "Ey", "Hx", "Hy")
# The fill at zero wavenumber needs three neighbours on each side.
MIN_NODES = 7


def skin_depth_m(freq_hz: float, conductivity_s_m: float) -> float:
    return 1 / math.sqrt(math.pi * freq_hz * MU_0 * conductivity_s_m)


def require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise CsemrtError(f"{name} must be a positive number, not {value:g}")


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class FieldGrid:
    """The horizontal fields of two sources at one frequency.

    ``fields`` is [source, component, x, y]: sources x- and y-directed; components Ex, Ey (V/m)
    and Hx, Hy (A/m). ``x_m`` and ``y_m`` are the receiver's place minus the source's: regular,
    rising, and through zero. ``conductivity_s_m`` holds just below the receivers.
    """

    x_m: Real
    y_m: Real
    freq_hz: float
    conductivity_s_m: float
    fields: Complex

    def __post_init__(self) -> None:
        require_positive("freq_hz", self.freq_hz)
        require_positive("conductivity_s_m", self.conductivity_s_m)
        _check_axis("x_m", self.x_m)
        _check_axis("y_m", self.y_m)
        _check_fields(self.fields, (2, 4, len(self.x_m), len(self.y_m)))

    @property
    def steps_m(self) -> tuple[float, float]:
        """The distance between nodes along x and along y."""
        return _step(self.x_m), _step(self.y_m)

    @property
    def reach_m(self) -> float:
        """The offset that the grid reaches on every side."""
        return float(min(-self.x_m[0], self.x_m[-1], -self.y_m[0], self.y_m[-1]))

    @property
    def origin(self) -> tuple[int, int]:
        """The indices of zero offset."""
        return int(np.abs(self.x_m).argmin()), int(np.abs(self.y_m).argmin())


def _step(offsets: Real) -> float:
    return float(offsets[-1] - offsets[0]) / (len(offsets) - 1)


def _check_axis(name: str, offsets: Real) -> None:
    if offsets.ndim != 1 or len(offsets) < MIN_NODES or not np.isfinite(offsets).all():
        raise CsemrtError(f"{name} must be a row of at least {MIN_NODES} finite offsets")
    step = _step(offsets)
    tolerance = 1e-3 * step  # passes offsets that were kept in single precision
    if step <= 0 or np.abs(offsets - offsets[0] - step * np.arange(len(offsets))).max() > tolerance:
        gaps = np.diff(offsets)
        raise CsemrtError(
            f"{name} must rise in regular steps, but they run from {gaps.min():g} to "
            f"{gaps.max():g} m"
        )
    if np.abs(offsets[1:-1]).min() > tolerance:
        raise CsemrtError(
            f"{name} must include zero, with offsets on both sides of it, but runs from "
            f"{offsets[0]:g} to {offsets[-1]:g} m in steps of {step:g} m"
        )


def _check_fields(fields: Complex, shape: tuple[int, ...]) -> None:
    if fields.shape != shape:
        raise CsemrtError(
            f"fields has shape {fields.shape}, not {shape}: it needs 2 sources (x, y), "
            "4 components (Ex, Ey, Hx, Hy), then the lengths of x_m and y_m"
        )
    for source, components in zip("xy", fields, strict=True):
        for name, values in zip(COMPONENTS, components, strict=True):
            if holes := values.size - np.count_nonzero(np.isfinite(values)):
                raise CsemrtError(
                    f"{name} of the {source}-directed source is NaN or infinite at {holes} of "
                    f"{values.size} nodes: the grid must have no gaps"
                )
            if not values.any():
                raise CsemrtError(
                    f"{name} of the {source}-directed source is missing (zero everywhere): "
                    "all four components of both sources are needed"
                )


@dataclass(frozen=True, slots=True)
class Layers:
    """Isotropic layers from the receivers down. The last is a half-space, with no thickness."""

    resistivities_ohm_m: tuple[float, ...]
    thicknesses_m: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.resistivities_ohm_m) != len(self.thicknesses_m) + 1:
            raise CsemrtError("every layer but the last needs a thickness, and the last has none")
        for value in (*self.resistivities_ohm_m, *self.thicknesses_m):
            require_positive("a layer's resistivity or thickness", value)

    def reflection(self, k: Real, freq_hz: float) -> Complex:
        """Upgoing ÷ downgoing horizontal electric field at the top, as [mode, *k.shape]."""
        zeta = 2j * np.pi * freq_hz * MU_0
        gammas = [np.sqrt(k**2 + zeta / rho) for rho in self.resistivities_ohm_m]
        impedances = [
            np.array([gamma * rho, zeta / gamma])
            for gamma, rho in zip(gammas, self.resistivities_ohm_m, strict=True)
        ]
        r = np.zeros((2, *np.shape(k)), complex)
        for layer, thickness_m in reversed(list(enumerate(self.thicknesses_m))):
            above, below = impedances[layer : layer + 2]
            local = (below - above) / (below + above)
            r = (local + r) / (1 + local * r) * np.exp(-2 * gammas[layer] * thickness_m)
        return r
