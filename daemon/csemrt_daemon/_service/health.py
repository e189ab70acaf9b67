"""Gather the ``status`` message from every part."""

import time
from collections import defaultdict

from csemrt._version import __version__
from csemrt._wire.stacks import Message
from csemrt_daemon._live.links import Links
from csemrt_daemon._service.alarms import Alarm, health_of
from csemrt_daemon._service.expectations import Expectations
from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.presence import Roster
from csemrt_daemon._service.upkeep import Upkeep
from csemrt_daemon._system.logs import Throttle, log

_COUNTERS = ("blocks", "fixes", "refused", "unknown_station", "stacks", "revisions", "reloads")
_LINK_GRACE_S = 2.0


class Health:
    def __init__(self, context: Context, roster: Roster, links: Links, upkeep: Upkeep) -> None:
        self._context, self._roster, self._links, self._upkeep = context, roster, links, upkeep
        context.counters.update(dict.fromkeys(_COUNTERS, 0))
        self._started = time.monotonic()
        self._down_since: dict[str, float] = {}
        self._strangers: dict[str, int] = {}
        self._throttle = Throttle()
        self._expectations = Expectations(context.alarms)

    def status(self) -> Message:
        context, streams = self._context, self._roster.streams()
        extra: Message = {"store": self._upkeep.status()}
        for feature in context.features:
            extra |= feature.status()
            for station, more in extra.pop("streams", {}).items():
                streams.get(station, {}).update(more)
        self._check_links()
        self._expectations.check(context.survey.settings, self._roster.live())
        alarms: defaultdict[str | None, list[Alarm]] = defaultdict(list)
        for alarm in context.alarms:
            alarms[alarm.station].append(alarm)
        for station, stream in streams.items():
            stream["health"] = health_of(alarms[station])
            stream["timing_faults"] += stream.pop("clock_steps", 0)
            stream.setdefault("clipped", [])
        return {
            "t_ns": time.time_ns(),
            "survey": context.survey.file.survey.name,
            "version": __version__,
            "uptime_s": time.monotonic() - self._started,
            "health": context.alarms.health,
            "streams": streams,
            "counters": {
                **context.counters,
                "not_stored": context.recorder.dropped,
                "not_published": sum(output.dropped for output in context.outbox.outputs),
                "strangers": sum(self._strangers.values()),
            },
            "alarms": context.alarms.messages(),
            **extra,
        }

    def _check_links(self) -> None:
        now, known = time.monotonic(), self._down_since
        troubles = {link.name: trouble for link in self._links if (trouble := link.trouble)}
        self._down_since = {name: known.get(name, now) for name in troubles}
        down = ", ".join(
            f"{name} ({trouble})"
            for name, trouble in troubles.items()
            if now - self._down_since[name] > _LINK_GRACE_S
        )
        self._context.alarms.set("link_down", None, f"No connection to {down}" if down else None)
        for link in self._links:
            if link.strangers > self._strangers.get(link.name, 0):
                self._strangers[link.name] = link.strangers
                if self._throttle.allows(link.name):
                    log.warning("refused a key that is not among allowed_keys", link=link.name)
