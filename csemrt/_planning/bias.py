"""The bias of a plain mean from towing: Myer, Constable & Key (2011), Fig. 6."""

import numpy as np

from csemrt._arrays import Complex, Real
from csemrt._errors import CsemrtError
from csemrt._planning.forward import transfer_function
from csemrt._planning.model import Model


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
