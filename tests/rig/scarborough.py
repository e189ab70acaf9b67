"""A tow made from a real survey's transfer functions, under real noise from land."""

import numpy as np

from tests.rig.synthetic import cut, in_order, signal, times

RATE_HZ = 10.0
MINUTES = 68
START_M = 1200.0


def scarborough_tow(field_data):
    """Returns the blocks of a tow outwards at 1 m/s, and its true ``tf(time_s, freq_hz)``.

    The curves are smoothed, since the scatter in them is noise and not geology. The noise is
    scaled so that the signal sinks into it within the tow.
    """
    table = np.loadtxt(field_data / "scarborough/ex.csv", delimiter=",", skiprows=1)
    curves = {}
    for freq_hz in np.unique(table[:, 1]):
        range_m, _, re, im, sd = table[table[:, 1] == freq_hz].T
        order = np.argsort(range_m)
        value = (re + 1j * im)[order]
        logarithm = np.log(abs(value)) + 1j * np.unwrap(np.angle(value))
        weight = abs(value) / sd[order]
        curves[freq_hz] = np.polynomial.Polynomial.fit(
            np.log(range_m[order]), logarithm, 4, w=weight
        )

    def tf(t, freq_hz):
        curve = curves[freq_hz]
        return np.exp(curve(np.minimum(np.log(START_M + t), curve.domain[1])))

    t = times(RATE_HZ, -20, MINUTES * 60 + 12)
    noise = np.loadtxt(field_data / "adelaide/BP02.csv", delimiter=",", skiprows=1)[: len(t), 0]
    field = signal(t, tf) + 2e-12 * (noise - noise.mean())
    current = cut("TX", {"I": signal(t)}, t, RATE_HZ, 10)
    return in_order(current, cut("R1", {"Ex": field}, t, RATE_HZ, 10)), tf
