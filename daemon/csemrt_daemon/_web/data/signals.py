"""The latest samples of a channel: as a trace, and as spectra."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from csemrt._arrays import Real
from csemrt._engine.grid import Grid
from csemrt._engine.settings import Channel, Regime, Settings
from csemrt._records import Stack
from csemrt._utc import NS, iso
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.source import Source

TRACE_POINTS = 2000
MOST_SAMPLES = 1_000_000  # in one request: a fast channel gets a shorter span
SPECTROGRAM_S = 900
_UNSTORED_S = 120
_COLUMNS, _BANDS = 120, 96


class Series(NamedTuple):
    """Even samples in field units, on true time. NaN stands where none came."""

    t0_ns: int
    rate_hz: float
    values: Real

    @property
    def end_ns(self) -> int:
        return self.t0_ns + round(len(self.values) * NS / self.rate_hz)


def regime_at(settings: Settings, t_ns: int) -> Regime:
    """The waveform in force, or else the one before."""
    begun = [regime for regime in settings.regimes if regime.from_ns <= t_ns]
    return begun[-1] if begun else settings.regimes[0]


def latest_series(source: Source, query: Query, seconds: float) -> Series | None:
    station = source.stream(query.station)
    channel = source.channel(query.station, query.channel)
    if (end_ns := source.newest_ns(station.name)) is None:
        return None
    # The very newest block may not be on disk yet.
    last = source.blocks(station.name, end_ns - NS, end_ns) or source.blocks(
        station.name, end_ns - _UNSTORED_S * NS, end_ns
    )
    if not last:
        return None
    end_ns, rate_hz = last[-1].end_ns, last[-1].rate_hz
    count = max(1, min(round(seconds * rate_hz), MOST_SAMPLES))
    t0_ns = end_ns - round(count * NS / rate_hz)
    values = np.full(count, np.nan)
    for block in source.blocks(station.name, t0_ns, end_ns):
        if block.rate_hz == rate_hz and channel.name in block.channels:
            first = round((block.t0_ns - t0_ns) * rate_hz / NS)
            skipped = max(0, -first)
            part = block.data[skipped : max(0, count - first), block.channels.index(channel.name)]
            values[first + skipped :][: len(part)] = part
    values[~np.isfinite(values)] = np.nan
    return Series(station.clock.true_ns(t0_ns), rate_hz, values * channel.gain)


def _units(source: Source, query: Query, channel: Channel) -> str:
    if query.station == source.transmitter:
        return "A"
    return "V/m" if channel.kind == "electric" else "T"


def trace(source: Source, query: Query, seconds: float) -> Json:
    """The latest samples, thinned so that every peak shows, and the windows left out of stacks."""
    channel = source.channel(query.station, query.channel)
    answer: Json = {
        "station": query.station,
        "channel": channel.name,
        # A calibration depends on frequency, and is not undone here.
        "units": "uncalibrated" if channel.calibration else _units(source, query, channel),
        "start": None,
        "rate_hz": None,
        "time_s": [],
        "values": [],
        "rejected": [],
    }
    if series := latest_series(source, query, seconds):
        kept = peaks(series.values, TRACE_POINTS)
        answer |= {
            "start": iso(series.t0_ns),
            "rate_hz": series.rate_hz,
            "time_s": kept / series.rate_hz,
            "values": series.values[kept],
            "rejected": _rejected(source, query.station, channel.name, series),
        }
    return answer


def peaks(values: Real, most: int) -> NDArray[np.intp]:
    """Indices of the lowest and highest value in each of ``most / 2`` stretches, in order."""
    if len(values) <= most:
        return np.arange(len(values))
    width = -(-2 * len(values) // most)
    rows = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    low = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
    high = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
    starts = np.arange(len(rows)) * width
    return np.unique(np.r_[starts + low, starts + high])


def _rejected(source: Source, station: str, channel: str, series: Series) -> list[Json]:
    if station not in source.settings.by_name:
        return []
    reach_ns = source.settings.stack_ns
    stacks = source.stacks(station, series.t0_ns - reach_ns, series.end_ns + reach_ns, 200)
    # Where a final stack has judged a window, its word stands over the running stack's.
    judged_ns = stacks[-1].end_ns if stacks else 0
    spans = [span for stack in stacks for span in _spans(source.settings, stack, channel)]
    if running := source.latest.get(station):
        spans += [s for s in _spans(source.settings, running, channel) if s[0] >= judged_ns]
    merged: list[Json] = []
    for start_ns, end_ns, reason in sorted(spans):
        start_s = (max(start_ns, series.t0_ns) - series.t0_ns) / NS
        end_s = (min(end_ns, series.end_ns) - series.t0_ns) / NS
        if merged and (merged[-1]["end_s"], merged[-1]["reason"]) == (start_s, reason):
            merged[-1]["end_s"] = max(start_s, end_s)
        elif start_s < end_s:
            merged.append({"start_s": start_s, "end_s": end_s, "reason": reason})
    return merged


def _spans(settings: Settings, stack: Stack, channel: str) -> Iterable[tuple[int, int, str]]:
    if channel not in stack.channels:
        return
    grid = Grid(regime_at(settings, stack.centre_ns), settings.stack_ns, settings.tapered)
    first = grid.step_from(stack.start_ns)
    for reason, windows in stack.channels[channel].rejected.items():
        for window in windows:
            yield grid.start_ns(first + window), grid.start_ns(first + window + 1), reason


def spectrum(source: Source, query: Query) -> Json:
    """One-sided amplitude spectral densities: of the latest samples, and of the noise in them."""
    channel = source.channel(query.station, query.channel)
    answer: Json = {
        "station": query.station,
        "channel": channel.name,
        "units": f"{_units(source, query, channel)}/√Hz",
        "recorded": None,
        "spectrogram": None,
        "noise": None,
    }
    if not (series := latest_series(source, query, SPECTROGRAM_S)):
        return answer
    if query.station in source.settings.by_name:
        since_ns = series.end_ns - 5 * source.settings.stack_ns
        answer["noise"] = noise(
            source.stacks(query.station, since_ns, series.end_ns, 3), channel.name
        )
    # Over four whole periods a Hann window keeps each harmonic within three bins, and leaves the
    # bin between two harmonics to the noise.
    length = round(4 * regime_at(source.settings, series.end_ns).period_s * series.rate_hz)
    length = max(16, min(length, len(series.values) // 4))
    if len(series.values) < length:
        return answer
    starts, freqs_hz, power = _periodograms(series, length)
    if channel.calibration:
        power /= np.abs(channel.calibration.at(freqs_hz)) ** 2
    whole = np.flatnonzero(np.isfinite(power).any(axis=1))
    if not len(whole):
        return answer
    freqs, recent = _bands(freqs_hz, power[whole[-8:]].mean(axis=0), 8 * _BANDS)
    answer["recorded"] = {"freqs_hz": freqs, "asd": np.sqrt(recent)}
    freqs, bands = _bands(freqs_hz, power[whole[0] :], _BANDS)
    centres_s = (starts[whole[0] :] + length / 2) / series.rate_hz
    answer["spectrogram"] = {
        "time": [iso(round(series.t0_ns + round(t_s * NS), -6)) for t_s in centres_s.tolist()],
        "freqs_hz": freqs,
        "asd": np.sqrt(bands),
    }
    return answer


def noise(stacks: Iterable[Stack], channel: str) -> Json | None:
    """The median noise spectrum of some stacks."""
    by_freq: dict[float, list[float]] = {}
    for stack in stacks:
        if (each := stack.channels.get(channel)) and each.noise:
            for freq_hz, asd in zip(each.noise.freqs_hz, each.noise.asd, strict=True):
                by_freq.setdefault(float(freq_hz), []).append(asd)
    freqs_hz = sorted(by_freq)
    return (
        {"freqs_hz": freqs_hz, "asd": [np.median(by_freq[f]) for f in freqs_hz]}
        if by_freq
        else None
    )


def _periodograms(series: Series, length: int) -> tuple[NDArray[np.intp], Real, Real]:
    """First samples, frequencies, and power densities [segment, frequency]; NaN over a gap."""
    spare = len(series.values) - length
    starts = np.arange(spare, -1, -max(length // 2, spare // _COLUMNS))[::-1]
    segments = sliding_window_view(series.values, length)[starts]
    ramp = np.arange(length) - (length - 1) / 2
    segments -= segments.mean(axis=1, keepdims=True)
    segments -= np.outer(segments @ ramp / (ramp @ ramp), ramp)  # electrodes drift
    taper = np.hanning(length + 1)[:-1]
    power = np.abs(np.fft.rfft(segments * taper)) ** 2 * (2 / (series.rate_hz * taper @ taper))
    freqs_hz = np.arange(power.shape[1], dtype=np.float64) * series.rate_hz / length
    return starts, freqs_hz[2:-1], power[:, 2:-1]


def _bands(freqs_hz: Real, power: Real, most: int) -> tuple[Real, Real]:
    """Mean power in bands of even width in log frequency, none narrower than a bin."""
    edges = np.unique(np.geomspace(1, len(freqs_hz) + 1, most + 1).round().astype(int)) - 1
    counts = np.diff(edges)
    return (
        np.add.reduceat(freqs_hz, edges[:-1]) / counts,
        np.add.reduceat(power, edges[:-1], axis=-1) / counts,
    )
