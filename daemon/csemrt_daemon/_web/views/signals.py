"""A channel's latest samples: the trace, the noise spectrum and the spectrogram."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from csemrt._core.arrays import Real
from csemrt._core.records import Stack
from csemrt._core.settings import Channel, Settings, WaveformEpoch
from csemrt._core.utc import NS, iso
from csemrt._engine.grid import Grid
from csemrt_daemon._web.figures import (
    axis,
    clock,
    colour,
    figure,
    frequency_axis,
    inert,
    log_axis,
    notice,
    time_axis,
    times,
)
from csemrt_daemon._web.source import Json, PageData, Query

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


def epoch_at(settings: Settings, t_ns: int) -> WaveformEpoch:
    """The waveform in force, or else the one before."""
    begun = [epoch for epoch in settings.epochs if epoch.from_ns <= t_ns]
    return begun[-1] if begun else settings.epochs[0]


def latest_series(source: PageData, query: Query, seconds: float) -> Series | None:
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


def _units(source: PageData, query: Query, channel: Channel) -> str:
    if query.station == source.transmitter:
        return "A"
    return "V/m" if channel.kind == "electric" else "T"


def trace(source: PageData, query: Query, seconds: float) -> Json:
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


def _rejected(source: PageData, station: str, channel: str, series: Series) -> list[Json]:
    if station not in source.settings.by_name:
        return []
    reach_ns = source.settings.stack_ns
    stacks = source.stacks(station, series.t0_ns - reach_ns, series.end_ns + reach_ns, 200)
    # A final stack's rejections override the running stack's.
    final_ns = stacks[-1].end_ns if stacks else 0
    spans = [span for stack in stacks for span in _spans(source.settings, stack, channel)]
    if running := source.latest.get(station):
        spans += [s for s in _spans(source.settings, running, channel) if s[0] >= final_ns]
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
    grid = Grid(epoch_at(settings, stack.centre_ns), settings.stack_ns, settings.tapered)
    first = grid.window_from(stack.start_ns)
    for reason, windows in stack.channels[channel].rejected.items():
        for window in windows:
            yield grid.start_ns(first + window), grid.start_ns(first + window + 1), reason


def spectrum(source: PageData, query: Query) -> Json:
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
    length = round(4 * epoch_at(source.settings, series.end_ns).period_s * series.rate_hz)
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


def trace_panel(answer: Json, title: str = "Latest samples") -> Json:
    key = f"trace-{answer['station']}-{answer['channel']}"
    if not answer["start"]:
        return notice(key, title, "No samples yet.")
    x = times(answer["start"], answer["time_s"])
    line = {"x": x, "y": answer["values"], "mode": "lines", "hoverinfo": "x+y"}
    layout = {
        "xaxis": time_axis(range=[x[0], x[-1]]),
        "yaxis": axis(f"{answer['channel']} ({answer['units']})", exponentformat="power"),
        "shapes": [_shade(answer, span) for span in answer["rejected"]],
        "showlegend": False,
    }
    note = f"{answer['rate_hz']:g} samples a second, to {clock(x[-1])} UTC."
    if answer["rejected"]:
        reasons = sorted({span["reason"].replace("_", " ") for span in answer["rejected"]})
        note += f" Shaded windows were left out of the stack: {', '.join(reasons)}."
    drawn = [line | {"line": {"color": colour(0), "width": 1}}]
    return figure(key, title, drawn, layout, note, height=250)


def _shade(answer: Json, span: Json) -> Json:
    first_s, last_s = answer["time_s"][0], answer["time_s"][-1]
    start_s, end_s = max(span["start_s"], first_s), min(span["end_s"], last_s)
    x0, x1 = times(answer["start"], [start_s, end_s])
    # A label in the middle of a narrow span at either end would be cut off by the frame.
    middle = (start_s + end_s) / 2
    early, late = (abs(middle - edge) < 0.04 * (last_s - first_s) for edge in (first_s, last_s))
    side = "left" if early else "right" if late else "center"
    return {
        "type": "rect",
        "x0": x0,
        "x1": x1,
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "fillcolor": "--shade",
        "line": {"width": 0},
        "layer": "below",
        "label": {
            "text": inert(span["reason"].replace("_", " ")),
            "textposition": f"top {side}",
            "font": {"size": 10},
        },
    }


def spectrum_panel(answer: Json, note: str = "", half: bool = True) -> Json:
    key, title = f"spectrum-{answer['station']}-{answer['channel']}", "Noise spectrum"
    styles: dict[str, Json] = {
        "recorded": {
            "name": "as recorded",
            "mode": "lines",
            "line": {"color": colour(0), "width": 1},
        },
        "noise": {
            "name": "noise, with the signal removed",
            "mode": "lines+markers",
            "line": {"color": colour(1)},
        },
    }
    traces = [
        style | {"x": found["freqs_hz"], "y": found["asd"], "yhoverformat": ".2e"}
        for kind, style in styles.items()
        if (found := answer.get(kind))
    ]
    if not traces:
        return notice(key, title, "Not enough samples yet.", half)
    layout = {
        "xaxis": frequency_axis(),
        "yaxis": log_axis(f"Density ({answer['units']})", dtick=1),
        "showlegend": True,
    }
    return figure(key, title, traces, layout, note, height=340, half=half)


def spectrogram_panel(answer: Json) -> Json:
    key, title = f"spectrogram-{answer['station']}-{answer['channel']}", "Spectrogram"
    found = answer["spectrogram"]
    if not found or not (found["asd"] > 0).any():
        note = "The channel is flat." if found else "Not enough samples yet."
        return notice(key, title, note, half=True)
    level = np.log10(np.where(found["asd"] > 0, found["asd"], np.nan)).T.round(2)
    low, high = np.nanpercentile(level, [2, 99.8])
    bar = {"title": {"text": f"log₁₀ {answer['units']}", "side": "right"}, "thickness": 12}
    image = {
        "type": "heatmap",
        "x": found["time"],
        "y": found["freqs_hz"],
        "z": level,
        "colorscale": "Cividis",
        "zmin": low,
        "zmax": high,
        "colorbar": bar,
        "hoverinfo": "x+y+z",
    }
    layout = {
        "xaxis": time_axis(),
        "yaxis": frequency_axis(),
    }
    return figure(key, title, [image], layout, height=340, half=True)
