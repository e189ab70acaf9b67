"""What the report says: the line as a whole, and then each receiver."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from csemrt._errors import CsemrtError
from csemrt._records import Stack
from csemrt._utc import NS, iso
from csemrt._version import __version__
from csemrt_daemon._web import words
from csemrt_daemon._web.data import response, signals, survey
from csemrt_daemon._web.data.time_domain import time_domain
from csemrt_daemon._web.panels import parts
from csemrt_daemon._web.panels import response as response_panels
from csemrt_daemon._web.panels import signals as signal_panels
from csemrt_daemon._web.panels import survey as survey_panels
from csemrt_daemon._web.panels.time_domain import responses
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.report.tally import Tally, tally
from csemrt_daemon._web.source import Source

MOST_FIGURES = 48  # with more channels than this, only each receiver's first is drawn
_SOUND = 0.9  # a judgement: a receiver is marked if less of the line than this has sound stacks


def sections(
    source: Source,
    span: Query,
    stations: Sequence[str],
    channels: Sequence[str],
    advance: Callable[[float], None],
) -> list[Json]:
    """``channels`` are those to draw; with none, all are if there is room."""
    room = sum(len(source.stream(name).channels) for name in stations) <= MOST_FIGURES
    receivers, tallies, found = [], [], set[str]()
    currents: dict[int, Stack] = {}
    for station in stations:
        query = replace(span, station=station)
        counted = tally(source, query, advance)
        names = [channel.name for channel in source.stream(station).channels]
        rotated = dict.fromkeys(name for stack in counted.drawn for name in stack.rotated)
        found.update(names, rotated)
        drawn = [name for name in channels if name in names or name in rotated]
        drawn = drawn if channels else names if room else names[:1]
        if counted.stacks:
            panels = _receiver(source, query, counted, drawn)
            receivers.append({"title": f"Receiver {station}", "panels": panels})
        currents = {
            s.centre_ns: replace(s, channels={}, rotated={}) for s in counted.drawn
        } | currents
        tallies.append(replace(counted, drawn=[]))
    if not receivers:
        what = f"line {span.line!r}" if span.line else "that span"
        raise CsemrtError(f"there is no stack in {what} (after an import, run csemrt process)")
    if lacking := [name for name in channels if name not in found]:
        raise CsemrtError(f"no receiver in this report has a channel named {lacking[0]!r}")
    stacks = [currents[t_ns] for t_ns in sorted(currents)]
    return [{"title": "Summary", "panels": _summary(source, span, tallies, stacks)}, *receivers]


def _summary(source: Source, span: Query, tallies: list[Tally], stacks: list[Stack]) -> list[Json]:
    start_ns = min(each.start_ns for each in tallies if each.stacks)
    end_ns = max(each.end_ns for each in tallies)
    if span.line:  # time in which nobody recorded counts against coverage, up to the newest data
        newest_ns = source.data_time_ns(source.transmitter)
        start_ns, end_ns = span.start_ns, max(min(span.end_ns, newest_ns), span.start_ns + 1)
    track = survey.track(source, Query(source.transmitter, start_ns=start_ns, end_ns=end_ns))
    panels = (
        _facts(source, span, stacks, start_ns, end_ns),
        _receivers(tallies, end_ns - start_ns),
        survey_panels.chart(track, {}, height=420),
        survey_panels.depth(track),
        _current(stacks),
        survey_panels.alarms(
            survey.alarm_log(source, start_ns, end_ns),
            "None in this span of the host's clock. "
            "Imported or replayed data show their faults as flags, under Receivers.",
        ),
    )
    return [panel for panel in panels if panel]


def _facts(source: Source, span: Query, stacks: list[Stack], start_ns: int, end_ns: int) -> Json:
    def each(spell: Callable[[Stack], str]) -> str:
        return "; ".join(dict.fromkeys(map(spell, stacks)))

    declared = source.setup.survey
    length = words.duration((end_ns - start_ns) / NS)
    facts = {
        "Line": span.line or "not named",
        "Span (UTC)": f"{words.utc(start_ns)} to {words.utc(end_ns)} ({length})",
        "Waveform": each(lambda s: f"{s.source.waveform or 'as measured'}, {s.period_s:g} s"),
        "Frequencies": each(lambda s: ", ".join(f"{f:.4g}" for f in s.freqs_hz) + " Hz"),
        "Antenna": each(
            lambda s: f"{s.source.length_m:g} m, current: {words.plain(s.source.basis)}"
        ),
        "Stacking": f"{source.settings.stack_ns / NS:g} s, {each(lambda s: s.method)}",
        "MT references": ", ".join(declared.mt.references) if declared.mt else "none",
        "Map": declared.survey.crs or "local coordinates",
        "Phase": "exp(+iωt): a delay is negative",
        "Software": f"stacked by csemrt {each(lambda s: s.version)}, reported by {__version__}",
    }
    return parts.table("facts", "The line", [], facts.items())


def _receivers(tallies: list[Tally], length_ns: int) -> Json:
    rows, states = [], []
    for each in tallies:
        coverage = min(each.covered_ns / length_ns, 1)
        sound = coverage * (1 - each.flagged / each.stacks) if each.stacks else 0
        states.append("good" if sound >= _SOUND else "warning" if sound else "fault")
        rows.append(
            [
                each.station,
                str(each.stacks),
                f"{100 * coverage:.0f} %",
                str(each.flagged),
                str(each.outliers.total()),
                words.kilometres(each.nearest_m),
                _faults(each) or "none",
            ]
        )
    header = ["Receiver", "Stacks", "Coverage", "Flagged", "Outliers", "Nearest", "Flags (stacks)"]
    note = f"Marked where under {100 * _SOUND:g} % of the line has stacks without a flag."
    return parts.table("receivers", "Receivers", header, rows, note, states=states)


def _faults(counted: Tally) -> str:
    faults = []
    for flag, count in counted.flags.most_common():
        names = sorted(counted.flagged_channels.get(flag, ()))
        where = f" on {', '.join(names)}" if 0 < len(names) < len(counted.outliers) else ""
        faults.append(f"{words.plain(flag)} ({count}{where})")
    return "; ".join(faults)


def _current(stacks: list[Stack]) -> Json:
    amperes: defaultdict[float, dict[str, float]] = defaultdict(dict)
    for stack in stacks:
        for freq_hz, current_a in zip(stack.freqs_hz, np.abs(stack.source.current_a), strict=True):
            amperes[freq_hz][iso(stack.centre_ns)] = current_a
    traces = [
        {
            "x": list(series),
            "y": list(series.values()),
            "name": f"{freq_hz:.4g} Hz",
            "mode": "markers",
            "marker": {"color": parts.colour(index), "symbol": parts.symbol(index), "size": 5},
        }
        for index, (freq_hz, series) in enumerate(sorted(amperes.items()))
    ]
    layout = {"xaxis": parts.time_axis(), "yaxis": parts.axis("Current (A)", rangemode="tozero")}
    return parts.figure("current", "Current at each harmonic", traces, layout, height=260)


def _receiver(source: Source, query: Query, counted: Tally, channels: list[str]) -> list[Json]:
    panels, mt = [], source.setup.survey.mt
    # A reference is too far away to have a response, and is judged by its noise alone.
    for name in () if mt and query.station in mt.references else channels:
        answer = response.response(source, replace(query, channel=name), counted.drawn)
        curves = response_panels.curves(answer)
        if counted.stride > 1:
            curves["note"] += f" One stack in {counted.stride} is drawn."
        panels += [curves, response_panels.ranges(answer)]
    for channel in source.stream(query.station).channels:
        if channel.name in channels:
            panels += responses(time_domain(source, replace(query, channel=channel.name)))
        if channel.name in channels and (noise := signals.noise(counted.drawn, channel.name)):
            answer = {"station": query.station, "channel": channel.name, "noise": noise}
            figure = signal_panels.spectrum(answer | {"units": channel.noise_units})
            panels.append(figure | {"title": f"{query.station} {channel.name}: median noise"})
    return [panel for panel in panels if panel]
