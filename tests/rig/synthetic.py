"""Signals with known transfer functions, written straight from their definitions."""

import numpy as np

from csemrt import Block
from csemrt._core.settings import (
    Channel,
    Clock,
    Settings,
    Station,
    TransmitterSettings,
    WaveformEpoch,
)
from csemrt._engine.engine import Engine
from csemrt._processing import processor

NS = 10**9
T0 = 1_772_344_800 * NS  # 2026-03-01T06:00:00Z
HARMONICS = (1, 3, 7, 13)
LENGTH_M = 250.0
AMPERES = 300.0
_D_TICKS = (160, 160, 80, 80, 160, 320, 160, 80, 80, 160, 160)


def waveform_d(harmonics):
    """Complex amplitudes of waveform D, by integrating over its segments."""
    edges = np.cumsum([0, *_D_TICKS]) / sum(_D_TICKS)
    k = np.asarray(harmonics)[:, None]
    turns = np.diff(np.exp(-2j * np.pi * k * edges), axis=1) / (-2j * np.pi * k)
    return 2 * turns @ (-1.0) ** np.arange(len(_D_TICKS))


def times(rate_hz, start_s=-8.0, end_s=128.0):
    """Sample times in seconds from T0."""
    return start_s + np.arange(round((end_s - start_s) * rate_hz)) / rate_hz


def signal(t, tf=None, period_s=4.0, harmonics=HARMONICS, spectrum=waveform_d):
    """The current in amperes or, given ``tf(t, freq_hz)``, the field that it causes."""
    total = np.zeros(len(t))
    for k, amplitude in zip(harmonics, AMPERES * spectrum(harmonics), strict=True):
        gain = 1 if tf is None else LENGTH_M * tf(t, k / period_s)
        total += (amplitude * gain * np.exp(2j * np.pi * k * t / period_s)).real
    return total


def whole_space(range_m, freq_hz, conductivity=1.0):
    """The inline field of a unit dipole (Ward & Hohmann 1988, eq. 2.40)."""
    ikr = np.sqrt(2j * np.pi * freq_hz * 4e-7 * np.pi * conductivity) * range_m
    return (1 + ikr) * np.exp(-ikr) / (2 * np.pi * conductivity * range_m**3)


def coloured_noise(rng, count, rate_hz, asd):
    """Gaussian noise whose one-sided amplitude spectral density is ``asd(freq_hz)``."""
    freqs_hz = np.fft.rfftfreq(count, 1 / rate_hz)
    shape = np.concatenate([[0], asd(freqs_hz[1:])])
    return np.fft.irfft(np.fft.rfft(rng.normal(size=count)) * shape, count) * np.sqrt(rate_hz / 2)


def cut(station, channels, t, rate_hz, block_s=1.0, dtype="<f8"):
    """Cut ``{name: samples}``, taken at times ``t``, into blocks."""
    data = np.column_stack(list(channels.values())).astype(dtype)
    size = max(round(block_s * rate_hz), 1)
    t0_ns = T0 + round(t[0] * NS)
    return [
        Block(
            station, tuple(channels), t0_ns + round(i * NS / rate_hz), rate_hz, data[i : i + size]
        )
        for i in range(0, len(data), size)
    ]


def in_order(*streams):
    """Merge streams as they would arrive: each block when its last sample is taken."""
    return sorted((block for stream in streams for block in stream), key=lambda b: b.end_ns)


def settings(channels=("Ex",), period_s=4.0, harmonics=HARMONICS, clock=None, stack_s=60, **more):
    channels = tuple(Channel(c) if isinstance(c, str) else c for c in channels)
    return Settings(
        TransmitterSettings(Station("TX", (Channel("I"),)), LENGTH_M),
        (Station("R1", channels, clock or Clock()),),
        (WaveformEpoch(period_s, tuple(harmonics)),),
        stack_ns=round(stack_s * NS),
        **more,
    )


def stack_all(config, blocks):
    return processor.stack_all(processor.Processor(config, live=False), blocks)


def stacks_of(field, t, rate_hz, current=None, config=None):
    """The stacks of one channel that lie wholly within the recording."""
    current = signal(t) if current is None else current
    blocks = in_order(
        cut("TX", {"I": current}, t, rate_hz, 30), cut("R1", {"Ex": field}, t, rate_hz, 30)
    )
    return [
        stack
        for stack in stack_all(config or settings(), blocks)
        if T0 + t[0] * NS <= stack.start_ns and stack.end_ns <= T0 + (t[-1] + 1) * NS
    ]


def feed(blocks, config=None):
    """Run a live engine, advancing after every block. Returns its stacks, running and stale."""
    engine = Engine(config or settings())
    outputs = []
    for block in blocks:
        engine.push(block)
        outputs.append(engine.advance())
    outputs.append(engine.finish())
    return [[x for out in outputs for x in getattr(out, k)] for k in ("stacks", "running", "stale")]
