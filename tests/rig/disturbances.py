"""What the sea, the ship and the instruments add to a recording."""

import numpy as np

from tests.rig.synthetic import LENGTH_M, whole_space


def _deep(power):
    return lambda f: np.sqrt(1 + (0.3 / np.maximum(f, 3e-3)) ** power)


def _shallow(f):
    return np.sqrt(1 + (20 / np.maximum(f, 1e-3)) ** 2)


def _swell(f):
    return _shallow(f) + 1e4 * np.exp(-(((f - 0.07) / 0.015) ** 2))


COLOURS = {
    "white": np.ones_like,
    "deep water": _deep(4),
    "steep": _deep(6),
    "shallow water": _shallow,
    "swell": _swell,
}
"""Amplitude spectral densities against frequency, relative to the white floor."""

SHAPES = {
    "spike": lambda u, rng: 1.0 * (u == u[0]),
    "box": lambda u, rng: np.ones_like(u),
    "bump": lambda u, rng: np.sin(np.pi * u) ** 2,
    "arch": lambda u, rng: np.sin(np.pi * u),
    "decay": lambda u, rng: np.exp(-5 * (u - u[0])),
    "ring": lambda u, rng: np.sin(np.pi * u) * np.cos(2 * np.pi * rng.uniform(1, 8) * (u - 0.5)),
    "crackle": lambda u, rng: rng.normal(size=len(u)),
}
"""Transients against the share of their length that has passed."""


def add_transients(trial, field, rng, size, shapes=tuple(SHAPES), share=0.1, anywhere=False):
    """Put one of 100 to 10,000 times ``size`` in a share of the periods of each channel.

    Each is up to a quarter of a period long, and lies within its period unless ``anywhere``.
    Returns the periods [channel, period] that they start in, and those that they touch.
    """
    periods = round(trial.stacks * trial.stack_s / trial.period_s)
    starts = rng.random((len(field), periods)) < share
    touched = starts.copy()
    for row, period in zip(*np.nonzero(starts), strict=True):
        length = rng.uniform(0, 0.25)
        start = period + rng.uniform(0, 1 if anywhere else 1 - length)
        first = np.searchsorted(trial.t, start * trial.period_s)
        count = max(int(length * trial.period_s * trial.rate_hz), 1)
        shape = SHAPES[rng.choice(shapes)]((np.arange(count) + 0.5) / count, rng)
        height = size * 10 ** rng.uniform(2, 4) * rng.choice([-1, 1])
        field[row, first : first + count] += height * shape / np.abs(shape).max()
        touched[row, min(int(start + length), periods - 1)] = True
    return starts, touched


def naming(outcome, hit):
    """The share of ``hit`` periods that are named, and of those not next to one."""
    named = np.zeros((len(outcome.channels), hit.size // len(outcome.channels)), bool)
    for row, channel in zip(named, outcome.channels, strict=True):
        row[list(channel.outliers)] = True
    named, padded = named.reshape(hit.shape), np.pad(hit, ((0, 0), (1, 1)))
    near = hit | padded[:, 2:] | padded[:, :-2]
    return named[hit].mean() if hit.any() else np.nan, named[~near].mean()


def tow(range_m, speed_m_s=1.0):
    """The TF of a source that is ``range_m`` away at time zero."""
    return lambda t, freq_hz: whole_space(range_m + speed_m_s * t, freq_hz)


def overhead(when_s, height_m=50.0, speed_m_s=1.0, conductivity=3.3):
    """The inline TF under a passing antenna: its two electrodes' fields, with some attenuation."""

    def tf(t, freq_hz):
        k = np.sqrt(2j * np.pi * freq_hz * 4e-7 * np.pi * conductivity)
        total = 0
        for sign in 1, -1:
            x = speed_m_s * (when_s - t) - sign * LENGTH_M / 2
            r = np.hypot(x, height_m)
            total = total + sign * x / r**3 * (1 + k * r) * np.exp(-k * r)
        return total / (4 * np.pi * conductivity * LENGTH_M)

    return tf
