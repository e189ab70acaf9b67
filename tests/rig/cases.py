"""The recordings that the stacking methods are qualified on. The tests use short ones.

Each case takes a `Trial`, a random generator and a number of channels. A fault strikes every stack
of every channel, each time at another moment and with another size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from csemrt._core.settings import Channel
from tests.rig import disturbances
from tests.rig.trials import Trial, steady


@dataclass(frozen=True)
class Case:
    """``field`` is [channel, sample]. ``hit`` [channel, period] is where transients were put."""

    trial: Trial
    field: np.ndarray
    tf: Callable = steady
    current: np.ndarray | None = None
    channel: Callable = str
    hit: np.ndarray | None = None

    def run(self, method="robust"):
        return self.trial.run(self.field, self.tf, self.current, method, channel=self.channel)


def noise(trial, rng, channels, colour=np.ones_like):
    return Case(trial, trial.signal() + trial.noise(rng, colour, channels))


def transients(trial, rng, channels, **options):
    field = noise(trial, rng, channels).field
    _, hit = disturbances.add_transients(trial, field, rng, trial.sample_noise, **options)
    return Case(trial, field, hit=hit)


def tow(trial, inwards, nearest_m=500.0):
    """No noise. The nearest stack is centred on ``nearest_m``."""
    half_s = trial.stack_s / 2
    if inwards:
        tf = disturbances.tow(nearest_m + trial.stacks * trial.stack_s - half_s, -1.0)
    else:
        tf = disturbances.tow(nearest_m - half_s)
    return Case(trial, trial.signal(tf), tf)


def real_noise(field_data, station):
    """Four channels of a land station, each scaled to be about as rough as the white noise."""
    trial = Trial(stacks=68, rate_hz=10.0)
    counts = np.loadtxt(field_data / f"adelaide/{station}.csv", delimiter=",", skiprows=1)
    counts = counts[: len(trial.t)].T
    rough = np.median(np.abs(np.diff(counts)), axis=1, keepdims=True)
    return Case(trial, trial.signal() + (counts - counts[:, :1]) * trial.sample_noise / rough)


def _spans(trial, rng, channels, share):
    """Yield a channel, and the samples of this share of a stack, for each stack of each."""
    length_s = share * trial.stack_s
    for row in range(channels):
        for stack in range(trial.stacks):
            start_s = stack * trial.stack_s + rng.uniform(0, trial.stack_s - length_s)
            yield row, slice(*np.searchsorted(trial.t, [start_s, start_s + length_s]))


def _size(trial, rng, low, high):
    """Between 10^low and 10^high times the noise, of either sign."""
    return trial.sample_noise * 10 ** rng.uniform(low, high) * rng.choice([-1, 1])


def electrode_step(trial, rng, channels):
    field = noise(trial, rng, channels).field
    steps = np.zeros_like(field)
    for row, span in _spans(trial, rng, channels, 0):
        steps[row, span.start] = _size(trial, rng, 0, 4)
    return Case(trial, field + steps.cumsum(axis=1))


def burst(trial, rng, channels):
    field = noise(trial, rng, channels).field
    for row, span in _spans(trial, rng, channels, 6 / 15):
        field[row, span] += _size(trial, rng, 0.5, 4) * rng.normal(size=span.stop - span.start)
    return Case(trial, field)


def clipped(trial, rng, channels, declared=False):
    """The rail lies at 30 to 95 % of the signal's peak."""
    field = noise(trial, rng, channels).field
    rails = np.abs(trial.signal()).max() * rng.uniform(0.3, 0.95, (channels, 1))
    channel = (lambda name: Channel(name, full_scale=rails[int(name[1:]), 0])) if declared else str
    return Case(trial, np.clip(field, -rails, rails), channel=channel)


def flat(trial, rng, channels):
    """The channel sticks at its last value for a part of each stack."""
    field = noise(trial, rng, channels).field
    for row in range(channels):
        for _, span in _spans(trial, rng, 1, 10 ** rng.uniform(-1.5, 0)):
            field[row, span] = field[row, span.start]
    return Case(trial, field)


def hum(trial, rng, channels, mains_hz=50.0):
    """Unfiltered, so that it aliases, and wandering by 0.02 Hz about a point up to 0.05 Hz off."""
    field, t = noise(trial, rng, channels).field, trial.t
    for row in field:
        wander_s = rng.uniform(40, 300)
        phase = 2 * np.pi * (mains_hz + rng.uniform(-0.05, 0.05)) * t
        phase += 0.02 * wander_s * np.sin(2 * np.pi * (t / wander_s + rng.random()))
        row += _size(trial, rng, 1, 3) * np.cos(phase)
    return Case(trial, field)


def overhead(trial, rng, channels):
    """The antenna passes 50 m up, near the middle of the recording."""
    tf = disturbances.overhead(trial.stack_s * (trial.stacks / 2 + rng.uniform(-0.5, 0.5)))
    return Case(trial, trial.signal(tf) + trial.noise(rng, channels=channels), tf)


def _changing_current(trial, rng, channels, share):
    """In each stack the current goes between full and 30 to 90 %, within this share of it."""
    times_s, levels = [], [1.0]
    for stack, (_, span) in enumerate(_spans(trial, rng, 1, share)):
        times_s += [trial.t[span.start], trial.t[span.stop] + 1e-3]
        levels += [1.0 if stack % 2 else rng.uniform(0.3, 0.9)] * 2
    level = np.interp(trial.t, times_s, levels[:-1])
    field = level * trial.signal() + trial.noise(rng, channels=channels)
    return Case(trial, field, current=level * trial.current)


current_drop = partial(_changing_current, share=0)
current_ramp = partial(_changing_current, share=0.5)

FAULTS = {
    "electrode step": electrode_step,
    "burst over 6 of 15 windows": burst,
    "clipped, `full_scale` given": partial(clipped, declared=True),
    "clipped, no `full_scale`": clipped,
    "flat for 2 to 60 s": flat,
    "50 Hz hum": hum,
    "60 Hz hum": partial(hum, mains_hz=60.0),
    "current drops": current_drop,
    "current ramps": current_ramp,
    "antenna overhead": overhead,
}
