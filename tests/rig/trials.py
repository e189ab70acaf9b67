"""Put many stacks of a known signal through the engine, and compare them with the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tests.rig import synthetic
from tests.rig.synthetic import AMPERES, HARMONICS, LENGTH_M, NS, T0, stack_all

TF = 1e-13 * np.exp(-1j)  # V/(A·m²): a few kilometres from the source
NOISE = 1e-10  # V/m/√Hz


def steady(t, freq_hz):
    return np.full(np.broadcast(t, freq_hz).shape, TF)


def square(harmonics):
    k = np.asarray(harmonics)
    return -4j / (np.pi * k) * (k % 2)


def pulse(harmonics):
    """Positive for 0.3 of the period and negative for the rest, so it has even harmonics."""
    k = np.asarray(harmonics)
    return 2 * (1 - np.exp(-0.6j * np.pi * k)) / (1j * np.pi * k)


def rms(values, axis=0):
    return np.sqrt(np.nanmean(np.abs(values) ** 2, axis=axis))


@dataclass(frozen=True)
class Outcome:
    """``tf``, ``sigma`` and ``truth`` are [stack, harmonic], one channel's after another's."""

    channels: list
    tf: np.ndarray
    sigma: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, outcomes):
        """Join several into one."""
        arrays = zip(*((each.tf, each.sigma, each.truth) for each in outcomes), strict=True)
        return cls([c for each in outcomes for c in each.channels], *map(np.concatenate, arrays))

    def errors_by_channel(self, channels):
        """The RMS error [channel, harmonic]."""
        return rms((self.tf - self.truth).reshape(channels, -1, self.tf.shape[1]), axis=1)

    @property
    def parts(self):
        """The errors of the real parts, then of the imaginary parts."""
        error = self.tf - self.truth
        return np.concatenate([error.real, error.imag])

    @property
    def error(self):
        return rms(self.parts)

    @property
    def honesty(self):
        """The RMS error bar over the RMS error."""
        return rms(self.sigma) / self.error

    @property
    def bias(self):
        return np.abs(self.tf / self.truth - 1)

    @property
    def sigmas_off(self):
        """[stack]: the largest error, in error bars. Zero where no value is claimed."""
        return np.nan_to_num(np.abs(self.tf - self.truth) / self.sigma).max(axis=1)

    @property
    def within_two_sigma(self):
        known = np.isfinite(self.parts)
        return (np.abs(self.parts) < 2 * np.tile(self.sigma, (2, 1)))[known].mean()

    @property
    def windows(self):
        return np.array([channel.windows for channel in self.channels])

    def flagged(self, *flags):
        """[stack]: whether it has one of these flags or, given none, any at all."""
        return np.array([bool(set(c.flags) & set(flags or c.flags)) for c in self.channels])


@dataclass(frozen=True)
class Trial:
    """A recording of ``stacks`` stacks from time zero, with some to spare at either end.

    The transmitter sends every harmonic up to 0.4 of the sample rate, but none above ``highest``.
    """

    stacks: int = 1
    rate_hz: float = 62.5
    period_s: float = 4.0
    stack_s: float = 60.0
    harmonics: tuple = HARMONICS
    spectrum: Callable = synthetic.waveform_d
    highest: int = 41

    @cached_property
    def t(self):
        end_s = self.stacks * self.stack_s + 3 * self.period_s
        return synthetic.times(self.rate_hz, -17 * self.period_s, end_s)

    @cached_property
    def current(self):
        return self.signal(None)

    @property
    def sample_noise(self):
        """The standard deviation of samples of white noise at `NOISE`."""
        return NOISE * np.sqrt(self.rate_hz / 2)

    def signal(self, tf=steady):
        sent = np.arange(1, min(0.4 * self.rate_hz * self.period_s, self.highest) + 0.5)
        sent = sent[np.abs(self.spectrum(sent)) > 1e-9]
        return synthetic.signal(self.t, tf, self.period_s, sent, self.spectrum)

    def noise(self, rng, colour=np.ones_like, channels=1):
        """[channel, sample]. It is cut from a longer run, so that its ends do not meet."""
        count = 1 << int(np.ceil(np.log2(1.2 * len(self.t))))
        runs = [synthetic.coloured_noise(rng, count, self.rate_hz, colour) for _ in range(channels)]
        return NOISE * np.array(runs)[:, : len(self.t)]

    def limit(self, colour=np.ones_like):
        """[harmonic]: the least error of an unbiased estimate (Connell & Key, eq. 1)."""
        moment = LENGTH_M * AMPERES * np.abs(self.spectrum(self.harmonics))
        freqs_hz = np.array(self.harmonics) / self.period_s
        return NOISE * colour(freqs_hz) / (moment * np.sqrt(self.stack_s))

    def run(self, field, tf=steady, current=None, method="robust", dtype="<f8", channel=str):
        """Stack ``field`` [channel, sample]. ``channel`` makes a channel from its name."""
        named = {f"E{row}": samples for row, samples in enumerate(np.atleast_2d(field))}
        config = synthetic.settings(
            map(channel, named), self.period_s, self.harmonics, None, self.stack_s, method=method
        )
        current = self.current if current is None else current
        block_s = 10 * self.period_s
        blocks = synthetic.in_order(
            synthetic.cut("TX", {"I": current}, self.t, self.rate_hz, block_s),
            synthetic.cut("R1", named, self.t, self.rate_hz, block_s, dtype),
        )
        end_ns = T0 + round(self.stacks * self.stack_s * NS)
        stacks = [s for s in stack_all(config, blocks) if T0 <= s.start_ns < end_ns]
        assert len(stacks) == self.stacks
        channels = [stack.channels[name] for name in named for stack in stacks]
        centres_s = np.array([[(stack.centre_ns - T0) / NS] for stack in stacks])
        return Outcome(
            channels,
            np.array([channel.tf for channel in channels]),
            np.array([channel.sigma for channel in channels]),
            np.tile(tf(centres_s, stacks[0].freqs_hz), (len(named), 1)),
        )
