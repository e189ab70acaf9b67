"""A survey in MT noise, written from its definition: x = W·α + ε, with W smooth in frequency."""

from dataclasses import dataclass, replace

import numpy as np

from csemrt._core.settings import Channel, MtSettings, Station
from tests.rig import synthetic
from tests.rig.synthetic import AMPERES, HARMONICS, LENGTH_M, NS, T0, stack_all

FLOOR = 1e-10  # V/m/√Hz: the instruments' own noise
PERIOD_S = 4.0
FREQS_HZ = np.array(HARMONICS) / PERIOD_S
RATE_HZ = 25.0
REFERENCES = ("REF1", "REF2")
LIMIT = FLOOR / (LENGTH_M * AMPERES * np.abs(synthetic.waveform_d(HARMONICS)) * np.sqrt(60))
"""The least error of either part of a stack [frequency], after Connell & Key (eq. 1)."""


def receding(t, freq_hz):
    """The TF of an antenna that leaves from 4 km at 0.5 m/s."""
    return synthetic.whole_space(4000 + 0.5 * t, freq_hz, conductivity=0.2)


class Scene:
    """Stations of two channels, X and Y, whose samples ``data[station][channel]`` can be edited.

    ``strength`` is the MT's size on each channel at the fundamental, over the instruments' noise,
    and it falls as frequency to the power of ``-redness``. A station named
    R… hears the transmitter, unless it is a REF…. The transmitter is on from ``on_s``.
    With ``impedance``, the references are magnetic and the receivers electric.
    """

    def __init__(
        self, minutes, seed=0, strength=100.0, stations=("R1", *REFERENCES), sources=2,
        deaf=(), on_s=-np.inf, tf=receding, rates_hz=None, redness=0.5, impedance=False,
    ):  # fmt: skip
        self.tf, self._rng = tf, np.random.default_rng(seed)
        self._span_s = -8.0, 60.0 * minutes + 8
        seconds = round(self._span_s[1] - self._span_s[0])
        self._freqs_hz = np.arange(seconds * 10) / seconds  # up to 10 Hz
        shape = sources, len(self._freqs_hz)
        self._alpha = self._rng.normal(size=shape) + 1j * self._rng.normal(size=shape)
        self._alpha *= strength * FLOOR * np.sqrt(seconds) / 2
        self._alpha *= np.maximum(self._freqs_hz * PERIOD_S, 0.05) ** -redness
        self.rates_hz = dict.fromkeys(["TX", *stations], RATE_HZ) | (rates_hz or {})
        self.data = {"TX": {"I": synthetic.signal(self.times("TX")) * (self.times("TX") >= on_s)}}
        for name in stations:
            t = self.times(name)
            heard = synthetic.signal(t, tf) * (t >= on_s) * (not name.startswith("REF"))
            electric = impedance and not name.startswith("REF")
            natural = self._natural(len(t), self.rates_hz[name], electric) * (name not in deaf)
            own = self._rng.normal(size=(2, len(t))) * FLOOR * np.sqrt(self.rates_hz[name] / 2)
            self.data[name] = dict(zip("XY", heard + natural + own, strict=True))

    def times(self, station="R1"):
        return synthetic.times(self.rates_hz[station], *self._span_s)

    def _natural(self, count, rate_hz, electric):
        """Two channels at right angles, each with a phase of its own."""
        sources = len(self._alpha)
        rows = np.linalg.qr(self._rng.normal(size=(sources, sources)))[0][:2]
        spectra = rows @ self._alpha * np.exp(1j * self._rng.uniform(-0.8, 0.8, (2, 1)))
        if electric:  # a half-space's impedance
            spectra *= np.sqrt(1j * self._freqs_hz * PERIOD_S)
        return np.fft.irfft(spectra, count) * rate_hz

    def leak(self, station, share=0.3):
        """Let a reference hear the transmitter."""
        for samples in self.data[station].values():
            samples += share * synthetic.signal(self.times(station), self.tf)
        return self

    def during(self, start_s, end_s, station="R1"):
        return (self.times(station) >= start_s) & (self.times(station) < end_s)

    def blocks(self, block_s=20.0, stations=None):
        return synthetic.in_order(
            *(
                synthetic.cut(name, self.data[name], self.times(name), self.rates_hz[name], block_s)
                for name in stations or self.data
            )
        )

    def settings(self, spares=(), **more):
        channels = Channel("X"), Channel("Y")
        return replace(
            synthetic.settings(**more),
            receivers=tuple(Station(name, channels) for name in self.data if name != "TX"),
            mt=MtSettings(
                tuple(name for name in self.data if name.startswith("REF")), tuple(spares)
            ),
        )

    def stacks(self, settings=None):
        """Those that lie wholly within the recording."""
        blocks = sorted(self.blocks(), key=lambda block: block.t0_ns)
        return [
            stack
            for stack in stack_all(settings or self.settings(), blocks)
            if stack.start_ns >= T0 and stack.end_ns <= T0 + self._span_s[1] * NS
        ]

    def errors(self, from_minute=10, stacks=None):
        """Of the receivers' stacks, from some minute on."""
        stacks = [
            stack
            for stack in stacks or self.stacks()
            if not stack.station.startswith("REF") and minute_of(stack) >= from_minute
        ]
        return Errors.of(sorted(stacks, key=lambda s: (s.start_ns, s.station)), self.tf)


def _burst(seconds):
    return lambda t, rng: rng.normal(size=len(t)) * ((t >= 0) & (t < seconds))


EXCURSIONS = {
    "one sample": lambda t, rng: np.arange(len(t)) == np.searchsorted(t, 0),
    "pulse of 2 s": lambda t, rng: np.exp(-(t**2)),
    "step": lambda t, rng: t >= 0,
    "burst of 10 s": _burst(10),
    "burst of 3 min": _burst(180),
    "hum at a harmonic": lambda t, rng: np.sin(1.5 * np.pi * t) * ((t >= 0) & (t < 100)),
}
"""Shapes of size one that begin at t = 0."""


def add_excursion(samples, t, shape, seed=0):
    """Add one of a thousand times the samples' usual size."""
    samples += 1000 * np.std(samples) * EXCURSIONS[shape](t, np.random.default_rng(seed))


def minute_of(stack):
    return (stack.start_ns - T0) // (60 * NS)


@dataclass
class Errors:
    """Complex errors and the cleaned values' variance, all [stack, channel, frequency].

    Where there is no cleaned value, the raw one stands in, as it would for a user.
    """

    raw: np.ndarray
    cleaned: np.ndarray
    var: np.ndarray
    references: list

    @classmethod
    def of(cls, stacks, tf):
        true = np.array([tf((s.centre_ns - T0) / NS, s.freqs_hz) for s in stacks])[:, None]
        channels = [list(stack.channels.values()) for stack in stacks]
        return cls(
            np.array([[c.tf for c in row] for row in channels]) - true,
            np.array([[(c.cleaned or c).tf for c in row] for row in channels]) - true,
            np.array([[(c.cleaned or c).var for c in row] for row in channels]),
            [row[0].cleaned and row[0].cleaned.references for row in channels],
        )

    @classmethod
    def join(cls, parts):
        parts = list(parts)
        arrays = (np.concatenate([getattr(p, k) for p in parts]) for k in ("raw", "cleaned", "var"))
        return cls(*arrays, [names for part in parts for names in part.references])

    @property
    def over_limit(self):
        """[frequency]"""
        return rms(self.cleaned, (0, 1)) / np.sqrt(2) / LIMIT

    @property
    def bars_over_error(self):
        """[frequency]"""
        return np.sqrt(2 * self.var.mean(axis=(0, 1))) / rms(self.cleaned, (0, 1))

    @property
    def gain_db(self):
        """[channel, frequency]"""
        return 20 * np.log10(rms(self.raw, 0) / rms(self.cleaned, 0))


def rms(values, axis=None):
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=axis))
