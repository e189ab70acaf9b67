"""The report on a line: what it says of the whole and of each receiver, as one HTML file."""

import base64
import html
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Stack
from csemrt._core.utc import NS, iso
from csemrt._version import __version__
from csemrt._wire.stacks import Message, stack_from_message
from csemrt_daemon._web import figures, words
from csemrt_daemon._web.server import STATIC, plotly_js
from csemrt_daemon._web.source import Json, PageData, Query
from csemrt_daemon._web.views import response, signals, survey
from csemrt_daemon._web.views.time_domain import time_domain, time_domain_panels

MOST_DRAWN = 1500

MOST_FIGURES = 48  # with more channels than this, only each receiver's first is drawn
_SOUND = 0.9  # a judgement: a receiver is marked if less of the line than this has sound stacks

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline';
  img-src data: blob:">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{styles}</style>
</head>
<body>
<main><h1>{title}</h1><nav></nav><noscript>This report needs JavaScript.</noscript></main>
<script id="sections" type="application/json">{sections}</script>
<script>{plotly}</script>
<script type="module">{script}</script>
</body>
</html>
"""


@dataclass(slots=True)
class ReceiverCounts:
    """One receiver's totals over a report's stacks. ``drawn`` holds every ``stride``-th stack."""

    station: str
    stride: int = 1
    drawn: list[Stack] = field(default_factory=list)
    stacks: int = 0
    flagged: int = 0
    covered_ns: int = 0
    start_ns: int = 0
    end_ns: int = 0
    nearest_m: float | None = None
    outliers: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    flagged_channels: dict[str, set[str]] = field(default_factory=dict)

    def add(self, message: Message) -> None:
        if self.stacks % self.stride == 0:
            self.drawn.append(stack_from_message(message | {"response": None}))
        self.start_ns = self.start_ns if self.stacks else message["start_ns"]
        self.end_ns = message["end_ns"]
        self.stacks += 1
        self.covered_ns += message["end_ns"] - message["start_ns"]
        flags = set(message["flags"]) - words.HARMLESS
        for name, channel in message["channels"].items():
            self.outliers[name] += len(channel["outliers"])
            for flag in channel["flags"]:
                flags.add(flag)
                self.flagged_channels.setdefault(flag, set()).add(name)
        self.flags.update(sorted(flags))
        self.flagged += bool(flags)
        if message["offset_m"] is not None:
            distance_m = abs(message["offset_m"])
            self.nearest_m = (
                distance_m if self.nearest_m is None else min(self.nearest_m, distance_m)
            )


def tally(source: PageData, query: Query, advance: Callable[[float], None]) -> ReceiverCounts:
    """Count the stacks that are centred in the query's span."""
    span = query.start_ns - source.settings.stack_ns // 2, query.end_ns
    count = len(source.store.stack_revisions(query.station, *span))
    counted = ReceiverCounts(query.station, stride=max(1, -(-count // MOST_DRAWN)))
    for message in source.store.stack_messages(query.station, *span):
        if query.start_ns <= (message["start_ns"] + message["end_ns"]) // 2 < query.end_ns:
            counted.add(message)
    advance(1)
    return counted


def sections(
    source: PageData,
    span: Query,
    stations: Sequence[str],
    channels: Sequence[str],
    advance: Callable[[float], None],
) -> list[Json]:
    """The report's sections. ``channels`` are those to draw; with none, all that fit."""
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


def _summary(
    source: PageData, span: Query, tallies: list[ReceiverCounts], stacks: list[Stack]
) -> list[Json]:
    start_ns = min(each.start_ns for each in tallies if each.stacks)
    end_ns = max(each.end_ns for each in tallies)
    if span.line:  # time in which nobody recorded counts against coverage, up to the newest data
        newest_ns = source.data_time_ns(source.transmitter)
        start_ns, end_ns = span.start_ns, max(min(span.end_ns, newest_ns), span.start_ns + 1)
    track = survey.track(source, Query(source.transmitter, start_ns=start_ns, end_ns=end_ns))
    panels = (
        _facts(source, span, stacks, start_ns, end_ns),
        _receivers(tallies, end_ns - start_ns),
        survey.map_panel(track, {}, height=420),
        survey.depth_panel(track),
        _current(stacks),
        survey.alarms_panel(
            survey.alarm_log(source, start_ns, end_ns),
            "None in this span of the host's clock. "
            "Imported or replayed data show their faults as flags, under Receivers.",
        ),
    )
    return [panel for panel in panels if panel]


def _facts(source: PageData, span: Query, stacks: list[Stack], start_ns: int, end_ns: int) -> Json:
    def each(spell: Callable[[Stack], str]) -> str:
        return "; ".join(dict.fromkeys(map(spell, stacks)))

    declared = source.survey.file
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
    return figures.table("facts", "The line", [], facts.items())


def _receivers(tallies: list[ReceiverCounts], length_ns: int) -> Json:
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
    return figures.table("receivers", "Receivers", header, rows, note, states=states)


def _faults(counted: ReceiverCounts) -> str:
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
            "marker": {"color": figures.colour(index), "symbol": figures.symbol(index), "size": 5},
        }
        for index, (freq_hz, series) in enumerate(sorted(amperes.items()))
    ]
    layout = {
        "xaxis": figures.time_axis(),
        "yaxis": figures.axis("Current (A)", rangemode="tozero"),
    }
    return figures.figure("current", "Current at each harmonic", traces, layout, height=260)


def _receiver(
    source: PageData, query: Query, counted: ReceiverCounts, channels: list[str]
) -> list[Json]:
    panels, mt = [], source.survey.file.mt
    # A reference is too far away to have a response, and only its noise is shown.
    for name in () if mt and query.station in mt.references else channels:
        answer = response.response(source, replace(query, channel=name), counted.drawn)
        curves = response.curves_panel(answer)
        if counted.stride > 1:
            curves["note"] += f" One stack in {counted.stride} is drawn."
        panels += [curves, response.ranges_panel(answer)]
    for channel in source.stream(query.station).channels:
        if channel.name in channels:
            panels += time_domain_panels(time_domain(source, replace(query, channel=channel.name)))
        if channel.name in channels and (noise := signals.noise(counted.drawn, channel.name)):
            answer = {"station": query.station, "channel": channel.name, "noise": noise}
            figure = signals.spectrum_panel(answer | {"units": channel.noise_units})
            panels.append(figure | {"title": f"{query.station} {channel.name}: median noise"})
    return [panel for panel in panels if panel]


def _compact(value: object) -> object:
    """Encode arrays as base64 for plotly, at a third of the size. Seven digits draw well."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return {"dtype": "f4", "bdata": base64.b64encode(value.astype("<f4").tobytes()).decode()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


def _static(*names: str) -> str:
    return "\n".join((STATIC / name).read_text("utf-8") for name in names)


def document(title: str, sections: list[Json]) -> str:
    data = msgspec.json.encode(sections, enc_hook=_compact).decode()
    return _PAGE.format(
        title=html.escape(title),
        styles=_static("panels.css", "report.css"),
        sections=data.replace("<", "\\u003c"),  # so that no name can close the script
        plotly=plotly_js().read_text("utf-8"),
        script=_static("panels.js", "report.js"),
    )
