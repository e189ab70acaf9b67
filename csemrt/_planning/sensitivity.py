"""The target's anomaly in three kinds of response: Connell & Key's Fig. 2."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from csemrt._arrays import Real
from csemrt._planning.forward import transfer_function, transient
from csemrt._planning.model import Model

Domain = Literal["frequency", "step", "impulse"]
DOMAINS: tuple[Domain, ...] = ("frequency", "step", "impulse")

_AXIS = np.geomspace(0.01, 100, 41)  # hertz or seconds


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class AnomalyMap:
    """Maps are [axis, offset]; the axis is frequency in hertz, or time in seconds.

    ``amplitude`` is the inline field with the target. ``ratio`` is that divided by the field
    without it, and NaN where the amplitude is under the floor.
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
