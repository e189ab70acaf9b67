"""A parked source that sends a square wave or a PRBS over the canonical model."""

from functools import cache

import empymod
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import max_len_seq

from tests.rig.synthetic import AMPERES, LENGTH_M

LEVELS = {"square": np.array([1, -1]), "prbs10": 2 * max_len_seq(10)[0].astype(int) - 1}


def earth(freqtime, signal, offset_m, water_m):
    return np.asarray(
        empymod.dipole(
            [0, 0, water_m - 50],
            [offset_m, 0, water_m],
            [0, water_m, water_m + 1000, water_m + 1100],
            [1e12, 0.3, 1, 100, 1],
            freqtime,
            signal,
            epermH=np.zeros(5),
            epermV=np.zeros(5),
            verb=0,
        )
    )


@cache
def earth_tf(offset_m=3000, water_m=100):
    nodes = np.geomspace(0.005, 30, 150)
    spline = CubicSpline(np.log(nodes), earth(nodes, None, offset_m, water_m))
    return lambda freqs_hz: spline(np.log(freqs_hz))


def periodic(t, waveform, period_s, tf=None, highest_hz=20):
    """The current in amperes or, given ``tf(freqs_hz)``, its field, behind an anti-alias filter."""
    levels, k = LEVELS[waveform], np.arange(1, int(highest_hz * period_s))
    chip = np.exp(-1j * np.pi * k / len(levels)) * np.sinc(k / len(levels)) / len(levels)
    amplitudes = 2 * AMPERES * np.fft.fft(levels)[k % len(levels)] * chip
    if tf is not None:
        amplitudes *= LENGTH_M * tf(k / period_s)
    fine = np.fft.irfft(np.append(0, amplitudes), 2**16, norm="forward") / 2
    phases = np.linspace(0, 1, 2**16 + 1)
    return CubicSpline(phases, np.append(fine, fine[0]), bc_type="periodic")(t / period_s % 1)


def smoothed_and_wrapped(times_s, period_s, bandwidth_hz, odd_only, offset_m=3000, water_m=100):
    """empymod's own step response, band-limited and wrapped in the time domain: step, impulse."""
    nodes = np.geomspace(1e-3, 2000, 400)
    spline = CubicSpline(np.log(nodes), earth(nodes, 1, offset_m, water_m))
    dt, span_s = 0.002, period_s / 2 if odd_only else period_s
    t = np.arange(-5, span_s + 5, dt)
    total = np.zeros(len(t))
    for k in range(-1, 20):
        late = t + k * span_s
        step = np.where(late > 1e-3, spline(np.log(np.maximum(late, 1e-3))), 0)
        total += (-1) ** (k * odd_only) * step
    lag = bandwidth_hz * np.arange(-1500, 1501) * dt  # the inverse transform of the cos² taper
    kernel = np.sinc(2 * lag) + (np.sinc(2 * lag - 1) + np.sinc(2 * lag + 1)) / 2
    step = np.convolve(total, kernel / kernel.sum(), "same")
    step -= np.interp(-4.5 / bandwidth_hz, t, step)
    return np.interp(times_s, t, step), np.interp(times_s, t, np.gradient(step, dt))
