"""The daemon's state for Prometheus."""

from collections.abc import Iterator

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from csemrt._core.utc import NS
from csemrt_daemon._web.source import Json, PageData
from csemrt_daemon._web.views.overview import overview

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STATES = ("good", "warning", "fault", "waiting")


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"csemrt_{name}", meaning, labels=labels)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class _Collector(Collector):
    """Turns the daemon's status and running stacks into Prometheus metrics."""

    def __init__(self, source: PageData) -> None:
        self._source = source

    def collect(self) -> Iterator[Metric]:
        yield from _daemon(self._source.status)
        yield from _stations(self._source)
        yield from _channels(self._source)


def exposition(source: PageData) -> bytes:
    return generate_latest(_Collector(source))


def _daemon(status: Json) -> Iterator[Metric]:
    health = _gauge("health", "1 for the daemon's present health.", "health")
    for word in ("ok", "degraded", "failed"):
        health.add_metric([word], status.get("health") == word)
    stamp = _gauge("status_timestamp_seconds", "When the status was last made.")
    stamp.add_metric([], status.get("t_ns", 0) / NS)
    events = CounterMetricFamily("csemrt_events", "The status's counters.", labels=["counter"])
    for name, count in status.get("counters", {}).items():
        if _is_number(count):
            events.add_metric([name], count)
    alarms = _gauge("alarm", "1 for each active alarm.", "station", "code", "severity")
    for labels in {
        (a.get("station") or "", a["code"], a["severity"]) for a in status.get("alarms", ())
    }:
        alarms.add_metric(labels, 1)
    free = _gauge("disk_free_bytes", "Room for the store.")
    if (free_bytes := status.get("store", {}).get("free_bytes")) is not None:
        free.add_metric([], free_bytes)
    latency = _gauge(
        "stream_latency_seconds", "Age of a station's last block on arrival.", "station"
    )
    for station, stream in status.get("streams", {}).items():
        if stream.get("latency_s") is not None:
            latency.add_metric([station], stream["latency_s"])
    yield from (health, stamp, events, alarms, free, latency)


def _stations(source: PageData) -> Iterator[Metric]:
    state = _gauge("station_state", "1 for a station's present state.", "station", "state")
    values = {
        "age_s": _gauge("stream_age_seconds", "Time since a station's last block.", "station"),
        "offset_m": _gauge("offset_meters", "Signed offset of the running stack.", "station"),
        "snr_db": _gauge("snr_decibels", "Best signal over noise of the running stack.", "station"),
    }
    summary = overview(source)
    for station in (summary["transmitter"], *summary["receivers"]):
        for word in _STATES:
            state.add_metric([station["station"], word], station["state"] == word)
        for key, gauge in values.items():
            if station.get(key) is not None:
                gauge.add_metric([station["station"]], station[key])
    current = _gauge("current_amperes", "Current at each harmonic.", "station", "freq_hz")
    towed = summary["transmitter"]
    for freq_hz, amperes in zip(towed["freqs_hz"], towed["harmonics_a"], strict=True):
        current.add_metric([towed["station"], f"{freq_hz:g}"], amperes)
    yield from (state, *values.values(), current)


def _channels(source: PageData) -> Iterator[Metric]:
    labels = "station", "channel"
    end = _gauge("stack_timestamp_seconds", "Data time of the running stack's end.", "station")
    windows = _gauge("windows", "Windows used in the running stack.", *labels)
    flags = _gauge("flag", "1 for each flag on the running stack.", *labels, "flag")
    sigma = _gauge("sigma", "Median error bar of the running stack, in the TF's units.", *labels)
    for station, stack in list(source.latest.items()):
        end.add_metric([station], stack.end_ns / NS)
        for name, channel in stack.channels.items():
            windows.add_metric([station, name], channel.windows)
            if len(known := np.sort(channel.var[channel.var >= 0])):
                sigma.add_metric([station, name], known[len(known) // 2] ** 0.5)
            for flag in channel.flags:
                flags.add_metric([station, name, flag], 1)
    yield from (end, windows, flags, sigma)
