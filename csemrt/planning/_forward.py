"""The fields of a layered model along the tow line, from empymod, and tables of them.

The antenna is a horizontal wire of finite length. The receiver lies on its axis, ahead of it.

Over a layered earth each component of a level dipole's field is a function of range times a sine
or cosine of the bearing. Six such functions give the field everywhere.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import CsemrtError, import_extra
from csemrt.planning._model import Model

Component = Literal["inline", "crossline", "vertical"]
"""The fields that exist on the line: E along it, B across it (to starboard), and E downwards."""

UNITS: dict[Component, str] = {"inline": "V/(A·m²)", "crossline": "T/(A·m)", "vertical": "V/(A·m²)"}

_EMPYMOD_AB = {"inline": 11, "crossline": 51, "vertical": 31}
_MU_0 = 4e-7 * math.pi
_AIR_OHM_M = 1e12
# Lagged convolution costs the same for any number of offsets. Above 1e-17 V/(A·m²) it differs
# from the exact transform by 0.01 % in shallow water, and by up to 0.7 % in deep.
_LAGGED = {"dlf": "key_201_2009", "pts_per_dec": -1}
_FREQS_PER_DECADE = 12

FARTHEST_M = 50e3
_STEP = 0.02  # in asinh(range ÷ height): even steps near the antenna, and 2 % far from it
_LEAST_HEIGHT_M = 10.0


def transfer_function(
    model: Model,
    freqs_hz: ArrayLike,
    offsets_m: ArrayLike,
    component: Component = "inline",
    *,
    exact: bool = False,
) -> Complex:
    """The TF [frequency, offset] on the tow line, in a stack's units and with its signs.

    ``component`` is E along the line, B across it (to starboard), or E downwards. ``exact`` is
    slower, for when the field's curvature matters.
    """
    return _model(model, freqs_hz, offsets_m, component, htarg={} if exact else dict(_LAGGED))


def dense_transfer_function(
    model: Model, freqs_hz: Real, offsets_m: ArrayLike, component: Component = "inline"
) -> Complex:
    """The TF [frequency, offset] at hundreds of rising frequencies, splined from a few."""
    count = math.ceil(_FREQS_PER_DECADE * math.log10(freqs_hz[-1] / freqs_hz[0])) + 2
    nodes = np.geomspace(freqs_hz[0], freqs_hz[-1], count)
    spline = CubicSpline(np.log(nodes), transfer_function(model, nodes, offsets_m, component))
    return np.asarray(spline(np.log(freqs_hz)), complex)


def transient(
    model: Model, times_s: ArrayLike, offsets_m: ArrayLike, signal: Literal["step", "impulse"]
) -> Real:
    """The inline step-on or impulse response [time, offset], with no band limit and no wrap."""
    if signal not in ("step", "impulse"):
        raise CsemrtError(f"the signal is step or impulse, not {signal!r}")
    options = {"signal": int(signal == "step"), "htarg": dict(_LAGGED)}
    return _model(model, times_s, offsets_m, "inline", **options).real


def radial_fields(model: Model, freqs_hz: Real, ranges_m: Real) -> Complex:
    """A point dipole's TFs [frequency, range, 6], with x along it, y to starboard and z down.

    They are Ex on its axis and broadside, Ez on its axis, By on its axis and broadside, and Bz
    broadside.
    """
    on, off = (ranges_m, 0 * ranges_m), (0 * ranges_m, ranges_m)
    parts = (on, 11), (off, 11), (on, 31), (on, 51), (off, 51), (off, 61)
    return np.stack([_dipole(model, freqs_hz, *place, ab) for place, ab in parts], axis=-1)


def _model(
    model: Model, axis: ArrayLike, offsets_m: ArrayLike, component: Component, **options: Any
) -> Complex:
    axis, offsets_m = _numbers(axis, "frequencies or times"), _numbers(offsets_m, "offsets_m")
    if (axis <= 0).any() or component not in UNITS:
        raise CsemrtError(
            f"frequencies and times are above zero, and a component {' or '.join(UNITS)}"
        )
    if not isinstance(model, Model):
        raise CsemrtError("give a Model: build one, or read one with load_model")
    Model.from_tables(
        msgspec.to_builtins(model, enc_hook=float)
    )  # one built in Python is unchecked
    along_m, weights = antenna_points(model, float(np.abs(offsets_m).min()))
    x = (offsets_m[:, None] - along_m).ravel()
    x[np.abs(x) < 1.0] = 1.0  # the Hankel filters fail straight under a point source
    field = _dipole(model, axis, x, np.zeros_like(x), _EMPYMOD_AB[component], **options)
    return np.asarray(field.reshape(len(axis), len(offsets_m), len(weights)) @ weights)


def _numbers(given: ArrayLike, what: str) -> Real:
    values = np.atleast_1d(given)
    if (
        values.dtype.kind not in "fiu"
        or values.ndim > 1
        or not values.size
        or not np.isfinite(values).all()
    ):
        raise CsemrtError(f"{what} must be a list of finite numbers")
    return values.astype(float)


def _dipole(model: Model, axis: Real, x: Real, y: Real, ab: int, **options: Any) -> Complex:
    """[axis, place]. ``ab`` is empymod's code for the component; H comes back as B."""
    empymod = import_extra("empymod", "model")
    horizontal = np.array([_AIR_OHM_M, model.sea.ohm_m, *(each.ohm_m for each in model.layers)])
    vertical = [*horizontal[:2], *(each.vertical_ohm_m or each.ohm_m for each in model.layers)]
    thicknesses = [each.thickness_m or 0.0 for each in model.layers[:-1]]
    # Displacement currents do nothing at these frequencies but make the air wave ring.
    no_permittivity = np.zeros(len(horizontal))
    field = empymod.dipole(
        src=[0.0, 0.0, model.depth_at(model.transmitter.altitude_m)],
        rec=[x, y, model.depth_at(model.receiver.altitude_m)],
        depth=np.cumsum([0.0, model.sea.depth_m, *thicknesses]),
        res=horizontal,
        aniso=np.sqrt(vertical / horizontal),
        epermH=no_permittivity,
        epermV=no_permittivity,
        freqtime=axis,
        ab=ab,
        xdirect=True,
        verb=0,
        **options,
    )
    return np.asarray(field * (_MU_0 if ab > 40 else 1.0), complex).reshape(len(axis), len(x))


def antenna_points(model: Model, nearest_m: float) -> tuple[Real, Real]:
    """Gauss-Legendre points along the wire: more of them, the closer the receiver comes to it."""
    half_m = model.transmitter.length_m / 2
    clearance_m = math.hypot(max(nearest_m - half_m, 0.0), model.height_m)
    count = min(4 + math.ceil(8 * half_m / max(clearance_m, 1.0)), 101)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return half_m * nodes, weights / 2


@dataclass(frozen=True, eq=False)
class Curves:
    """A model's fields, tabulated by frequency and range.

    ``radial`` [frequency, range, 6] is as `radial_fields` gives it, for a point dipole.
    """

    model: Model
    freqs_hz: Real
    ranges_m: Real
    radial: Complex

    @classmethod
    def of(cls, model: Model, freqs_hz: Real) -> "Curves":
        scale_m = max(abs(model.height_m), _LEAST_HEIGHT_M)
        ranges_m = scale_m * np.sinh(np.arange(0.1, np.arcsinh(FARTHEST_M / scale_m), _STEP))
        return cls(model, freqs_hz, ranges_m, radial_fields(model, freqs_hz, ranges_m))

    def fields(self, freqs_hz: Real, ahead_m: Real, starboard_m: Real) -> Complex:
        """The TFs [place, frequency, 6] of E and then B: ahead, to starboard and down.

        Places count from the antenna's centre. What the table does not reach is NaN.
        """
        along_m, weights = antenna_points(self.model, np.hypot(ahead_m, starboard_m).min())
        x, y = ahead_m[:, None] - along_m, starboard_m[:, None]
        range_m, bearing = np.hypot(x, y), np.arctan2(y, x)
        cos, sin = np.cos(bearing), np.sin(bearing)
        weights = weights * np.where(range_m <= self.ranges_m[-1], self._spreading(range_m), np.nan)
        fields = np.full((len(x), len(freqs_hz), 6), complex(np.nan, np.nan))
        for column, row in np.argwhere(np.isclose(freqs_hz[:, None], self.freqs_hz, 1e-6, 0)):
            e_on, e_off, e_z, b_on, b_off, b_z = np.moveaxis(self._splines[row](range_m), -1, 0)
            points = (
                e_on * cos**2 + e_off * sin**2,
                (e_on - e_off) * cos * sin,
                e_z * cos,
                (b_off - b_on) * cos * sin,
                b_on * cos**2 + b_off * sin**2,
                b_z * sin,
            )
            fields[:, column] = np.sum(points * weights, axis=-1).T
        return fields

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        level = self.radial / self._spreading(self.ranges_m)[:, None]
        return [CubicSpline(self.ranges_m, each) for each in level]

    def _spreading(self, range_m: Real) -> Real:
        return np.asarray((range_m**2 + max(abs(self.model.height_m), 1.0) ** 2) ** -1.5)
