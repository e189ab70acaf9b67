"""The state of every station, which is pushed to the page each second. It reads no disk."""

import math
from collections import defaultdict

import numpy as np

from csemrt._core.records import Stack
from csemrt._core.utc import iso
from csemrt_daemon._web import words
from csemrt_daemon._web.source import Json, PageData
from csemrt_daemon._web.views.survey import alarm

_WHILE_FILLING = frozenset({"gap", "few_windows", "no_current"})


def overview(source: PageData) -> Json:
    status, latest = source.status, dict(source.latest)
    alarms: dict[str | None, list[Json]] = defaultdict(list)
    for raised in status.get("alarms", ()):
        alarms[raised["station"]].append(raised)
    newest = max(latest.values(), key=lambda stack: stack.end_ns, default=None)
    line = newest and source.lines.at(newest.end_ns - 1)
    return {
        "name": source.name,
        "time": iso(status["t_ns"]) if status else None,
        "data_time": newest and iso(newest.end_ns),
        "health": status.get("health"),
        "line": line and line.name,
        "lines": [line.spelt() for line in source.lines],
        "alarms": [alarm(raised) for raised in status.get("alarms", ())],
        "transmitter": _transmitter(source, newest, alarms[source.transmitter]),
        "navigation": _navigation(status.get("navigation") or {}),
        "store": {key: status.get("store", {}).get(key) for key in ("free_bytes", "hours_left")},
        "receivers": [
            _receiver(source, name, latest.get(name), alarms[name])
            for name in source.settings.by_name
        ],
    }


def _state(source: PageData, station: str, alarms: list[Json], flag_reasons: list[str]) -> Json:
    """``good``, ``warning``, ``fault`` or ``waiting``, and the reasons in words."""
    stream = source.status.get("streams", {}).get(station, {})
    age_s, stream_state = stream.get("age_s"), stream.get("state", "waiting")
    reasons = [raised["text"] for raised in alarms]
    if stream_state == "waiting":
        state, reasons = "fault" if alarms else "waiting", reasons or ["No samples yet"]
    elif stream_state != "live":
        state, reasons = "fault", reasons or [f"Silent for {words.duration(age_s or 0)}"]
    else:
        reasons += flag_reasons
        grave = any(raised["severity"] == "failed" for raised in alarms)
        state = "fault" if grave else "warning" if reasons else "good"
    return {"state": state, "reasons": reasons, "live": stream_state == "live", "age_s": age_s}


def _receiver(source: PageData, name: str, stack: Stack | None, alarms: list[Json]) -> Json:
    alarmed = {raised["code"] for raised in alarms}
    if stack and stack.start_ns < source.since_ns.get(name, 0):
        alarmed |= _WHILE_FILLING
    state = _state(source, name, alarms, _flag_reasons(stack, alarmed) if stack else [])
    fresh, mt = stack if state["live"] else None, source.survey.file.mt
    return {
        "station": name,
        **state,
        "offset_m": fresh and fresh.offset_m,
        "snr_db": fresh and _best_snr_db(fresh),
        "channels": [channel.name for channel in source.settings.by_name[name].channels],
        "suspect": fresh and _most_flagged(fresh),
        "reference": bool(mt and name in mt.references),
        "rotated": list(stack.rotated) if stack else [],
        "version": source.versions.get(name, 0),
    }


def _flag_reasons(stack: Stack, alarmed: set[str]) -> list[str]:
    """The running stack's flags in words, except those that an alarm already reports."""
    flagged: dict[str, list[str]] = {flag: [] for flag in stack.flags}
    for name, channel in stack.channels.items():
        for flag in channel.flags:
            flagged.setdefault(flag, []).append(name)
    if "transmitter_off" in flagged or (alarmed & flagged.keys()):
        flagged.pop("few_windows", None)  # a consequence, and not a cause
    return [
        f"{', '.join(names)}: {words.plain(flag)}"
        if 0 < len(names) < len(stack.channels)
        else words.sentence(words.plain(flag))
        for flag, names in flagged.items()
        if flag not in alarmed and flag not in words.HARMLESS
    ]


def _most_flagged(stack: Stack) -> str | None:
    """The channel to look at first."""
    name, channel = max(stack.channels.items(), key=lambda item: len(item[1].flags))
    return name if channel.flags else None


def _best_snr_db(stack: Stack) -> float | None:
    """The highest signal-to-noise ratio of any channel and harmonic."""
    best = [channel.cleaned or channel for channel in stack.channels.values()]
    tf, var = np.concatenate([c.tf for c in best]), np.concatenate([c.var for c in best])
    known = var > 0
    ratio = (np.abs(tf[known]) ** 2 / (2 * var[known])).max(initial=0)
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None


def _transmitter(source: PageData, stack: Stack | None, alarms: list[Json]) -> Json:
    control = source.status.get("transmitter") or {}
    running_entry, measured = control.get("running") or {}, control.get("measured") or {}
    alarms = [raised for raised in alarms if not raised["code"].startswith("nav_")]
    state = _state(source, source.transmitter, alarms, [])
    if control.get("current") == "constant":  # there is no stream to wait for
        reasons = [raised["text"] for raised in alarms]
        state |= {"state": "warning" if reasons else "good", "reasons": reasons, "live": True}
    off = running_entry.get("waveform") == "off" or bool(
        stack
        and all("transmitter_off" in c.flags and not c.windows for c in stack.channels.values())
    )
    fresh = stack if state["live"] else None
    return {
        "station": source.transmitter,
        **state,
        "off": off,
        "waveform": running_entry.get("waveform") or (stack and stack.source.waveform),
        "period_s": running_entry.get("period_s") or (stack and stack.period_s),
        "current_a": measured.get("current_a") if state["live"] else None,
        "freqs_hz": fresh.freqs_hz if fresh else [],
        "harmonics_a": np.abs(fresh.source.current_a) if fresh else [],
        **{key: control.get(key) for key in ("driver", "link", "armed")},
    }


def _navigation(navigation: Json) -> Json:
    fix_ns = navigation.get("fix_ns")
    return {
        "state": navigation.get("state", "none"),
        "time": fix_ns and iso(fix_ns),
        "pose": navigation.get("pose"),
    }
