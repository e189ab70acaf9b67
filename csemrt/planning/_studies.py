"""Two published studies of a model: the bias from towing, and the target's anomaly.

They are those of Myer, Constable & Key (2011) and of Connell & Key (2013).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import CsemrtError
from csemrt.planning._forward import transfer_function, transient
from csemrt.planning._model import Model

Domain = Literal["frequency", "step", "impulse"]
DOMAINS: tuple[Domain, ...] = ("frequency", "step", "impulse")

_AXIS = np.geomspace(0.01, 100, 41)  # hertz or seconds


def towing_bias(model: Model, travel_m: float, freqs_hz: Real, ranges_m: Real) -> Complex:
    """The mean inline field over a stack ÷ the field at its centre [frequency, range].

    NaN where the field is too weak for the modelling to be trusted.
    """
    clear_m = (model.transmitter.length_m + travel_m) / 2
    if ranges_m.min() <= clear_m:
        raise CsemrtError(
            f"at a range of {ranges_m.min():g} m the antenna passes over the receiver during the "
            f"stack: give a range over {clear_m:g} m, or a shorter stack"
        )
    return np.stack([_bias_at(model, travel_m, freqs_hz, each, clear_m) for each in ranges_m], 1)


def _bias_at(
    model: Model, travel_m: float, freqs_hz: Real, range_m: float, clear_m: float
) -> Complex:
    # An odd count puts a point at the centre. More are needed as the pass gets long or close.
    count = 2 * min(2 + int(travel_m / 100 + travel_m / (range_m - clear_m)), 50) + 1
    nodes, weights = np.polynomial.legendre.leggauss(count)
    tf = transfer_function(model, freqs_hz, range_m + nodes * travel_m / 2, exact=True)
    centre = tf[:, count // 2]
    trusted = np.abs(centre) > 1e-20
    return np.where(trusted, tf @ weights / 2 / np.where(trusted, centre, 1), np.nan)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class AnomalyMap:
    """The target's anomaly by offset, in one domain.

    Maps are [axis, offset]; the axis is frequency in hertz, or time in seconds. ``amplitude`` is
    the inline field with the target. ``ratio`` is that divided by the field without it, and NaN
    where the amplitude is under the floor.
    """

    domain: Domain
    axis: Real
    offsets_m: Real
    amplitude: Real
    ratio: Real


def anomaly_map(model: Model, domain: Domain, offsets_m: Real, floor: float) -> AnomalyMap:
    def amplitude(earth: Model) -> Real:
        if domain == "frequency":
            return np.abs(transfer_function(earth, _AXIS, offsets_m))
        return np.abs(transient(earth, _AXIS, offsets_m, domain))

    background, target = amplitude(model.without_target()), amplitude(model)
    seen = (target >= floor) & (background > 0)
    ratio = np.divide(target, background, out=np.full_like(target, np.nan), where=seen)
    return AnomalyMap(domain=domain, axis=_AXIS, offsets_m=offsets_m, amplitude=target, ratio=ratio)
