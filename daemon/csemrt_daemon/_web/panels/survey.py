"""The transmitter, the map, the alarm log and a receiver's running stack."""

from datetime import datetime

import numpy as np

from csemrt._records import Stack
from csemrt_daemon._web import words
from csemrt_daemon._web.panels import parts
from csemrt_daemon._web.query import Json

_STATES = {
    "good": ("good", "circle"),
    "warning": ("warning", "triangle-up"),
    "fault": ("fault", "x"),
    "waiting": ("no data", "circle-open"),
}
_MOST_LABELS = 40
_FAR = 3  # a receiver this many times further out than the rest would shrink the map to a dot


def running(stack: Stack | None) -> Json | None:
    """Every channel at a glance."""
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
    return parts.table("running", title, header, rows, note, states=states)


def current(answer: Json) -> Json:
    title, found = "Measured current over the scheduled table", answer["current"]
    if not answer["recorded"]:
        return parts.notice("current", title, "This survey does not record the current's waveform.")
    if not found:
        return parts.notice("current", title, "No current has been recorded yet.")
    x = parts.times(found["start"], found["time_s"])
    line = {"color": parts.colour(0), "width": 1.6}
    traces = [{"x": x, "y": found["measured_a"], "name": "measured", "mode": "lines", "line": line}]
    note = f"To {parts.clock(x[-1])} UTC."
    if table := found["table"]:
        scheduled = {
            "x": parts.times(found["start"], table["time_s"]),
            "y": np.multiply(table["level"], table["peak_a"]),
            "line": {"color": parts.colour(1), "width": 5, "shape": "hv"},
        }
        traces.insert(0, scheduled | {"name": "scheduled", "mode": "lines", "opacity": 0.55})
        note += f" The table is drawn at the measured plateau, {table['peak_a']:.4g} A."
    else:
        note += " The survey names no waveform to compare it with."
    layout = {"xaxis": parts.time_axis(), "yaxis": parts.axis("Current (A)"), "showlegend": True}
    return parts.figure("current", title, traces, layout, note, height=360)


def schedule(rows: list[Json]) -> Json:
    meanings = {"running": "Running", "pending": "Uploaded", "planned": "Planned"}
    cells = [
        [
            meanings[row["state"]],
            parts.clock(row["from"]) if row["from"] else "the start",
            row["waveform"] or "as measured",
            words.number(row["period_s"], "g", " s"),
            ", ".join(map(str, row["harmonics"] or ())) or "–",
        ]
        for row in rows
    ]
    if not cells:
        return parts.notice("schedule", "Schedule", "The transmitter has not said what it runs.")
    header = ["State", "From (UTC)", "Waveform", "Period", "Harmonics"]
    return parts.table("schedule", "Schedule", header, cells)


def chart(track: Json, states: dict[str, str], height: int = 640) -> Json:
    """The track and the receivers, to scale."""
    title, receivers = "Track and receivers", track["receivers"]
    if not (track["time"] or receivers):
        return parts.notice("map", title, "There is no navigation, and no receiver has a position.")
    traces = _track(track) if track["time"] else []
    near, far = _part_by_distance(track, receivers)
    for state, (name, symbol) in _STATES.items():
        if alike := [each for each in near if states.get(each["station"], "good") == state]:
            labelled = len(near) <= _MOST_LABELS or state in ("warning", "fault")
            traces.append(
                {
                    "x": [each["east_m"] / 1000 for each in alike],
                    "y": [each["north_m"] / 1000 for each in alike],
                    "text": [parts.inert(each["station"]) for each in alike],
                    "customdata": [each["station"] for each in alike],
                    "name": f"receiver: {name}" if states else "receiver",
                    "mode": "markers+text" if labelled else "markers",
                    "textposition": "bottom center",
                    "hoverinfo": "text",
                    "marker": {"color": f"--{state}-ink", "symbol": symbol, "size": 11},
                }
            )
    layout = {
        "xaxis": parts.axis("East (km)", tickformat=".3~f", zeroline=False),
        "yaxis": parts.axis("North (km)", tickformat=".3~f", zeroline=False, scaleanchor="x"),
        "showlegend": True,
    }
    note = f"The last fix is of {parts.clock(track['time'][-1])} UTC." if track["time"] else ""
    if far:
        note += f" Far off this map: {', '.join(each['station'] for each in far)}."
    return parts.figure("map", title, traces, layout, note.strip(), height=height)


def _track(track: Json) -> list[Json]:
    east_km, north_km = np.divide(track["east_m"], 1000), np.divide(track["north_m"], 1000)
    heading = track["azimuth_deg"][-1]
    pointer = (
        {"symbol": "arrow", "angle": heading} if heading is not None else {"symbol": "diamond"}
    )
    path = {"x": east_km, "y": north_km, "name": "antenna's track", "mode": "lines"}
    hover = {"text": [parts.clock(time) for time in track["time"]], "hoverinfo": "text"}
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


def depth(track: Json) -> Json | None:
    if not track["time"]:
        return None
    line = {"x": track["time"], "y": track["depth_m"], "line": {"color": parts.colour(0)}}
    layout = {"xaxis": parts.time_axis(), "yaxis": parts.axis("Depth (m)", autorange="reversed")}
    return parts.figure("depth", "Antenna depth", [line | {"mode": "lines"}], layout, height=220)


def alarms(log: list[Json], if_none: str = "No alarm has been raised.") -> Json:
    if not log:
        return parts.notice("alarms", "Alarm log", if_none)
    rows = [
        [parts.clock(alarm["since"]), _outcome(alarm), alarm["station"] or "–", alarm["text"]]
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
    return parts.table("alarms", "Alarm log", header, rows, "Newest first.", states=states)


def _outcome(alarm: Json) -> str:
    if not alarm["cleared"]:
        return "Still active" if alarm["active"] else "Not seen to clear"
    lasted = datetime.fromisoformat(alarm["cleared"]) - datetime.fromisoformat(alarm["since"])
    return f"Cleared after {words.duration(lasted.total_seconds())}"
