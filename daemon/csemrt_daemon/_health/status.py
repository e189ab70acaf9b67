"""Runs the checks, and gathers the ``status`` message. To add a check, list it in `CHECKS`."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping

from csemrt._version import __version__
from csemrt._wire.stacks import Message
from csemrt_daemon._health import checks
from csemrt_daemon._health.alarms import Alarm, Alarms, health_of
from csemrt_daemon._health.mt import MtCheck
from csemrt_daemon._health.state import Check, DaemonState, Findings

CHECKS: tuple[Callable[[], Check], ...] = (
    checks.ArrivalCheck,
    checks.DiskCheck,
    checks.StackFlagCheck,
    checks.NmeaCheck,
    MtCheck,
    checks.NavigationCheck,
    checks.LinkCheck,
    checks.SurveyMatchCheck,
)


class StatusReporter:
    """Turns the daemon's state into alarms and ``status``. A failing check's findings stay."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms, self._started = alarms, time.monotonic()
        self._findings = {make(): Findings() for make in CHECKS}

    def status(self, state: DaemonState, counters: Mapping[str, int]) -> Message:
        self._run_checks(state)
        streams = {name: each.message(state.now) for name, each in state.arrivals.items()}
        extra, counters = dict[str, object](), dict(counters)
        for found in self._findings.values():
            extra |= found.status
            counters |= found.counters
            for station, more in found.streams.items():
                streams.get(station, {}).update(more)
        by_station: defaultdict[str | None, list[Alarm]] = defaultdict(list)
        for alarm in self._alarms:
            by_station[alarm.station].append(alarm)
        for station, stream in streams.items():
            stream["health"] = health_of(by_station[station])
            stream["timing_faults"] += stream.pop("clock_steps", 0)
            stream.setdefault("clipped", [])
        return {
            "t_ns": time.time_ns(),
            "survey": state.survey.file.survey.name,
            "version": __version__,
            "uptime_s": state.now - self._started,
            "health": health_of(self._alarms),
            "streams": streams,
            "counters": counters,
            "alarms": self._alarms.messages(),
            **extra,
        }

    def _run_checks(self, state: DaemonState) -> None:
        self._alarms.clear_expired()
        for check, before in self._findings.items():
            with self._alarms.contain(type(check).__name__):
                check.run(state, found := Findings())
                for key in before.alarms | found.alarms:
                    self._alarms.set(*key, found.alarms.get(key))
                self._findings[check] = found
