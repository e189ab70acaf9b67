"""The transmitter's measured current beside the table it should follow, and its schedule."""

import numpy as np

from csemrt._engine.settings import BEFORE_ALL
from csemrt._errors import CsemrtError
from csemrt._utc import NS, iso
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_daemon._web.data.signals import TRACE_POINTS, Series, latest_series, peaks, regime_at
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.source import Source

_PERIODS = 2


def transmitter(source: Source) -> Json:
    name = source.transmitter
    true_ns = source.stream(name).clock.true_ns(source.newest_ns(name) or 0)
    period_s = regime_at(source.settings, true_ns).period_s
    recorded = source.setup.survey.transmitter.current == "waveform"
    series = latest_series(source, Query(name), _PERIODS * period_s) if recorded else None
    return {
        "station": name,
        "recorded": recorded,
        "current": series and _current(source, series),
        "schedule": schedule(source),
    }


def _current(source: Source, series: Series) -> Json:
    kept = peaks(series.values, TRACE_POINTS)
    time_s, measured_a = kept / series.rate_hz, series.values[kept]
    answer = {"start": iso(series.t0_ns), "time_s": time_s, "measured_a": measured_a, "table": None}
    running = (source.status.get("transmitter") or {}).get("running") or {}
    edges_s = np.linspace(0, len(series.values) / series.rate_hz, TRACE_POINTS)
    if running.get("waveform") == "off":
        return answer | {"table": {"time_s": edges_s[[0, -1]], "level": [0, 0], "peak_a": 0.0}}
    regime = regime_at(source.settings, series.end_ns)
    if not (table := _table(running, regime.waveform, regime.period_s)):
        return answer
    lead_s = float((series.t0_ns - regime.origin_ns) % regime.period_ns) / NS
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


def schedule(source: Source) -> list[Json]:
    """What runs and what will, in order of time."""
    control = source.status.get("transmitter") or {}
    rows = [
        (state, setting) for state in ("pending", "planned") for setting in control.get(state) or ()
    ]
    if control.get("running"):
        rows.insert(0, ("running", control["running"]))
    elif not control.get("driver"):
        now_ns = source.data_time_ns(source.transmitter)
        regime = regime_at(source.settings, now_ns)
        keys = "from_ns", "waveform", "period_s", "harmonics"
        rows.insert(0, ("running", {key: getattr(regime, key) for key in keys}))
    return [
        {
            "state": state,
            "from": iso(from_ns) if (from_ns := setting.get("from_ns") or BEFORE_ALL) > 0 else None,
            **{key: setting.get(key) for key in ("waveform", "period_s", "harmonics", "table")},
        }
        for state, setting in rows
    ]
