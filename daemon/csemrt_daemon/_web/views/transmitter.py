"""The transmitter's measured current beside the table it should follow, and its schedule."""

import numpy as np

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import BEFORE_ALL, NS, iso
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_daemon._web import figures, words
from csemrt_daemon._web.source import Json, PageData, Query
from csemrt_daemon._web.views.signals import TRACE_POINTS, Series, epoch_at, latest_series, peaks

_PERIODS = 2


def transmitter(source: PageData) -> Json:
    name = source.transmitter
    true_ns = source.stream(name).clock.true_ns(source.newest_ns(name) or 0)
    period_s = epoch_at(source.settings, true_ns).period_s
    recorded = source.survey.file.transmitter.current == "waveform"
    series = latest_series(source, Query(name), _PERIODS * period_s) if recorded else None
    return {
        "station": name,
        "recorded": recorded,
        "current": series and _current(source, series),
        "schedule": schedule(source),
    }


def _current(source: PageData, series: Series) -> Json:
    kept = peaks(series.values, TRACE_POINTS)
    time_s, measured_a = kept / series.rate_hz, series.values[kept]
    answer = {"start": iso(series.t0_ns), "time_s": time_s, "measured_a": measured_a, "table": None}
    running = (source.status.get("transmitter") or {}).get("running") or {}
    edges_s = np.linspace(0, len(series.values) / series.rate_hz, TRACE_POINTS)
    if running.get("waveform") == "off":
        return answer | {"table": {"time_s": edges_s[[0, -1]], "level": [0, 0], "peak_a": 0.0}}
    epoch = epoch_at(source.settings, series.end_ns)
    if not (table := _table(running, epoch.waveform, epoch.period_s)):
        return answer
    lead_s = float((series.t0_ns - epoch.origin_ns) % epoch.period_ns) / NS
    levels = table.level_at(lead_s + edges_s)
    changes = np.unique(np.r_[0, np.flatnonzero(np.diff(levels)) + 1, len(levels) - 1])
    driven = np.abs(measured_a[(table.level_at(lead_s + time_s) != 0) & np.isfinite(measured_a)])
    peak_a = np.median(driven) if len(driven) else 0.0
    return answer | {
        "table": {"time_s": edges_s[changes], "level": levels[changes], "peak_a": peak_a}
    }


def _table(running: Json, waveform: str | None, period_s: float) -> SwitchTable | None:
    if running.get("table"):
        return switch_table(running["table"], clock_hz=running["clock_hz"])
    try:
        return switch_table(waveform, period_s) if waveform else None
    except CsemrtError:  # a table too long to be spelt out in the status
        return None


def schedule(source: PageData) -> list[Json]:
    """What runs and what will, in order of time."""
    control = source.status.get("transmitter") or {}
    rows = [
        (state, entry) for state in ("pending", "planned") for entry in control.get(state) or ()
    ]
    if control.get("running"):
        rows.insert(0, ("running", control["running"]))
    elif not control.get("driver"):
        now_ns = source.data_time_ns(source.transmitter)
        epoch = epoch_at(source.settings, now_ns)
        keys = "from_ns", "waveform", "period_s", "harmonics"
        rows.insert(0, ("running", {key: getattr(epoch, key) for key in keys}))
    return [
        {
            "state": state,
            "from": iso(from_ns) if (from_ns := entry.get("from_ns") or BEFORE_ALL) > 0 else None,
            **{key: entry.get(key) for key in ("waveform", "period_s", "harmonics", "table")},
        }
        for state, entry in rows
    ]


def current_panel(answer: Json) -> Json:
    title, found = "Measured current over the scheduled table", answer["current"]
    if not answer["recorded"]:
        return figures.notice(
            "current", title, "This survey does not record the current's waveform."
        )
    if not found:
        return figures.notice("current", title, "No current has been recorded yet.")
    x = figures.times(found["start"], found["time_s"])
    line = {"color": figures.colour(0), "width": 1.6}
    traces = [{"x": x, "y": found["measured_a"], "name": "measured", "mode": "lines", "line": line}]
    note = f"To {figures.clock(x[-1])} UTC."
    if table := found["table"]:
        scheduled = {
            "x": figures.times(found["start"], table["time_s"]),
            "y": np.multiply(table["level"], table["peak_a"]),
            "line": {"color": figures.colour(1), "width": 5, "shape": "hv"},
        }
        traces.insert(0, scheduled | {"name": "scheduled", "mode": "lines", "opacity": 0.55})
        note += f" The table is drawn at the measured plateau, {table['peak_a']:.4g} A."
    else:
        note += " The survey names no waveform to compare it with."
    layout = {
        "xaxis": figures.time_axis(),
        "yaxis": figures.axis("Current (A)"),
        "showlegend": True,
    }
    return figures.figure("current", title, traces, layout, note, height=360)


def schedule_panel(rows: list[Json]) -> Json:
    meanings = {"running": "Running", "pending": "Uploaded", "planned": "Planned"}
    cells = [
        [
            meanings[row["state"]],
            figures.clock(row["from"]) if row["from"] else "the start",
            row["waveform"] or "as measured",
            words.number(row["period_s"], "g", " s"),
            ", ".join(map(str, row["harmonics"] or ())) or "–",
        ]
        for row in rows
    ]
    if not cells:
        return figures.notice("schedule", "Schedule", "The transmitter has not said what it runs.")
    header = ["State", "From (UTC)", "Waveform", "Period", "Harmonics"]
    return figures.table("schedule", "Schedule", header, cells)
