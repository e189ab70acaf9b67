"""The survey as a whole: its stations and lines, the map, the alarm log and running stacks."""

from datetime import datetime

import numpy as np

from csemrt._core.records import Stack
from csemrt._core.utc import AFTER_ALL, iso
from csemrt._navigation.projection import placed
from csemrt._survey.keys import ReceiverKeys
from csemrt_daemon._web import figures, words
from csemrt_daemon._web.source import Json, PageData, Query

TRACK_POINTS = 1000
MOST_ALARMS = 500

_STATES = {
    "good": ("good", "circle"),
    "warning": ("warning", "triangle-up"),
    "fault": ("fault", "x"),
    "waiting": ("no data", "circle-open"),
}
_MOST_LABELS = 40
_FAR = 3  # a receiver this many times further out than the rest would shrink the map to a dot


def description(source: PageData) -> Json:
    settings = source.settings
    return {
        "name": source.name,
        "transmitter": source.transmitter,
        "stack_s": settings.stack_ns / 1e9,
        "method": settings.method,
        "receivers": [
            {"station": receiver.name, "channels": [channel.name for channel in receiver.channels]}
            for receiver in settings.receivers
        ],
        "lines": [line.spelt() for line in source.lines],
    }


def track(source: PageData, query: Query) -> Json:
    """A station's fixes, by default the antenna's, and where the receivers were by their end."""
    fixes = source.fixes(query.station, query.start_ns, query.end_ns, TRACK_POINTS)
    keys = "east_m", "north_m", "depth_m", "azimuth_deg"
    return {
        "station": query.station,
        "line": query.line,
        "time": [iso(fix.t_ns) for fix in fixes],
        **{key: [getattr(fix, key) for fix in fixes] for key in keys},
        "receivers": [
            {"station": receiver.station, **place}
            for receiver in source.survey.file.receivers
            if (place := _place(source, receiver, query.end_ns))
        ],
    }


def _place(source: PageData, receiver: ReceiverKeys, before_ns: int) -> Json | None:
    last = filter(None, [source.store.last_fix(receiver.station, before_ns)])
    found = next(placed(source.settings.crs, last), receiver.position)
    keys = "east_m", "north_m", "depth_m"
    return {key: getattr(found, key) for key in keys} if found else None


def alarm(raised: Json, active: bool = True) -> Json:
    """An alarm for the page. One neither active nor cleared stood when the daemon stopped."""
    return {
        **{key: raised[key] for key in ("code", "station", "severity", "text")},
        "since": iso(raised["since_ns"]),
        "cleared": iso(raised["until_ns"]) if raised.get("until_ns") else None,
        "active": active,
    }


def alarm_log(source: PageData, start_ns: int = 0, end_ns: int = AFTER_ALL) -> list[Json]:
    """The alarms of a span, newest first."""

    def key(raised: Json) -> tuple[int, str, str]:
        return raised["since_ns"], raised["code"], raised["station"] or ""

    log = {
        key(each): alarm(each, False) for each in source.alarm_log(start_ns, end_ns, MOST_ALARMS)
    }
    for each in source.status.get("alarms", ()):
        if each["since_ns"] < end_ns and not log.get(key(each), {}).get("cleared"):
            log[key(each)] = alarm(each)
    return [log[each] for each in sorted(log, reverse=True)]


def running_panel(stack: Stack | None) -> Json | None:
    """A table of every channel of a running stack."""
    if stack is None:
        return None
    freqs_hz = stack.freqs_hz[:8]
    rows, states = [], []
    for name, channel in stack.channels.items():
        best = channel.cleaned or channel
        with np.errstate(divide="ignore", invalid="ignore"):
            snr_db = 10 * np.log10(np.abs(best.tf) ** 2 / (2 * best.var))
            gain_db = np.median(10 * np.log10(channel.var / best.var))
        rows.append(
            [
                name,
                *(words.number(each, ".0f", " dB") for each in snr_db[: len(freqs_hz)]),
                words.number(gain_db, ".0f", " dB") if channel.cleaned else "–",
                str(channel.windows),
                "; ".join(map(words.plain, channel.flags)) or "none",
            ]
        )
        states.append("warning" if channel.flags else "good")
    header = ["Channel", *(f"{f:.4g} Hz" for f in freqs_hz), "MT removed", "Windows", "Flags"]
    title = "Signal over noise in the running stack"
    length = words.duration((stack.end_ns - stack.start_ns) / 1e9)
    note = f"The {length} to {words.utc(stack.end_ns)} UTC."
    if stack.flags:
        note += f" {words.sentence('; '.join(map(words.plain, stack.flags)))}."
    return figures.table("running", title, header, rows, note, states=states)


def map_panel(track: Json, states: dict[str, str], height: int = 640) -> Json:
    """The track and the receivers, to scale."""
    title, receivers = "Track and receivers", track["receivers"]
    if not (track["time"] or receivers):
        return figures.notice(
            "map", title, "There is no navigation, and no receiver has a position."
        )
    traces = _track(track) if track["time"] else []
    near, far = _part_by_distance(track, receivers)
    for state, (name, symbol) in _STATES.items():
        if alike := [each for each in near if states.get(each["station"], "good") == state]:
            labelled = len(near) <= _MOST_LABELS or state in ("warning", "fault")
            traces.append(
                {
                    "x": [each["east_m"] / 1000 for each in alike],
                    "y": [each["north_m"] / 1000 for each in alike],
                    "text": [figures.inert(each["station"]) for each in alike],
                    "customdata": [each["station"] for each in alike],
                    "name": f"receiver: {name}" if states else "receiver",
                    "mode": "markers+text" if labelled else "markers",
                    "textposition": "bottom center",
                    "hoverinfo": "text",
                    "marker": {"color": f"--{state}-ink", "symbol": symbol, "size": 11},
                }
            )
    layout = {
        "xaxis": figures.axis("East (km)", tickformat=".3~f", zeroline=False),
        "yaxis": figures.axis("North (km)", tickformat=".3~f", zeroline=False, scaleanchor="x"),
        "showlegend": True,
    }
    note = f"The last fix is of {figures.clock(track['time'][-1])} UTC." if track["time"] else ""
    if far:
        note += f" Far off this map: {', '.join(each['station'] for each in far)}."
    return figures.figure("map", title, traces, layout, note.strip(), height=height)


def _track(track: Json) -> list[Json]:
    east_km, north_km = np.divide(track["east_m"], 1000), np.divide(track["north_m"], 1000)
    heading = track["azimuth_deg"][-1]
    pointer = (
        {"symbol": "arrow", "angle": heading} if heading is not None else {"symbol": "diamond"}
    )
    path = {"x": east_km, "y": north_km, "name": "antenna's track", "mode": "lines"}
    hover = {"text": [figures.clock(time) for time in track["time"]], "hoverinfo": "text"}
    last = {"x": east_km[-1:], "y": north_km[-1:], "name": "antenna", "mode": "markers"}
    return [
        path | hover | {"line": {"color": "--muted", "width": 2}},
        last | {"marker": pointer | {"size": 18, "color": "--ink"}, "zorder": 1},
    ]


def _part_by_distance(track: Json, receivers: list[Json]) -> tuple[list[Json], list[Json]]:
    if not (track["time"] and receivers):
        return receivers, []
    path = np.add(track["east_m"], np.multiply(track["north_m"], 1j))
    places = np.array([complex(each["east_m"], each["north_m"]) for each in receivers])
    distances = np.abs(places - path.mean())
    limit = _FAR * max(np.median(distances), np.abs(path - path.mean()).max(), 3000)
    pairs = list(zip(receivers, distances, strict=True))
    return [r for r, d in pairs if d <= limit], [r for r, d in pairs if d > limit]


def depth_panel(track: Json) -> Json | None:
    if not track["time"]:
        return None
    line = {"x": track["time"], "y": track["depth_m"], "line": {"color": figures.colour(0)}}
    layout = {
        "xaxis": figures.time_axis(),
        "yaxis": figures.axis("Depth (m)", autorange="reversed"),
    }
    return figures.figure("depth", "Antenna depth", [line | {"mode": "lines"}], layout, height=220)


def alarms_panel(log: list[Json], if_none: str = "No alarm has been raised.") -> Json:
    if not log:
        return figures.notice("alarms", "Alarm log", if_none)
    rows = [
        [figures.clock(alarm["since"]), _outcome(alarm), alarm["station"] or "–", alarm["text"]]
        for alarm in log
    ]
    states = [
        "waiting"
        if not alarm["active"]
        else "fault"
        if alarm["severity"] == "failed"
        else "warning"
        for alarm in log
    ]
    header = ["Raised (UTC)", "Outcome", "Station", "What happened"]
    return figures.table("alarms", "Alarm log", header, rows, "Newest first.", states=states)


def _outcome(alarm: Json) -> str:
    if not alarm["cleared"]:
        return "Still active" if alarm["active"] else "Not seen to clear"
    lasted = datetime.fromisoformat(alarm["cleared"]) - datetime.fromisoformat(alarm["since"])
    return f"Cleared after {words.duration(lasted.total_seconds())}"
