"""Warn of streams that arrive well and yet cannot be stacked, because they defy the survey file."""

import time
from collections.abc import Mapping

from csemrt._core.settings import Settings, Station
from csemrt._core.utc import NS
from csemrt_daemon._service.alarms import Alarms
from csemrt_daemon._service.presence import Presence

# Judgements. Channels that are sent apart have all come by then, and a backlog has drained.
_LASTING_S = 10.0
_APART_S = 60.0
_MOST_NAMED = 8


class Expectations:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._since: dict[tuple[str, str], float] = {}

    def check(self, settings: Settings, live: Mapping[str, Presence]) -> None:
        """``live`` holds the stations that are sending now."""
        transmitter, faults = settings.transmitter.stream, {}
        for station in transmitter, *settings.receivers:
            if presence := live.get(station.name):
                faults["missing_channel", station.name] = _missing(station, presence)
                if station is not transmitter and (source := live.get(transmitter.name)):
                    apart = _apart(station, presence, transmitter, source)
                    faults["out_of_step", station.name] = apart
        now, before = time.monotonic(), self._since
        self._since = {key: before.get(key, now) for key, text in faults.items() if text}
        for key in before.keys() - self._since.keys():
            self._alarms.set(*key, None)
        for key, since in self._since.items():
            if now - since > _LASTING_S + 2 * live[key[1]].usual_pause_s:
                self._alarms.set(*key, faults[key])


def _missing(station: Station, presence: Presence) -> str | None:
    sent = {name for names in presence.parts for name in names}
    if missing := [channel.name for channel in station.channels if channel.name not in sent]:
        lacks, has = (", ".join(names[:_MOST_NAMED]) for names in (missing, sorted(sent)))
        return f"{station.name} has sent no channel named {lacks}: it sends {has}"
    return None


def _apart(station: Station, own: Presence, transmitter: Station, source: Presence) -> str | None:
    if not (own.last and source.last):
        return None
    lead_ns = station.clock.true_ns(own.last.end_ns) - transmitter.clock.true_ns(source.last.end_ns)
    usual_s = max(p.usual_pause_s for p in (own, source))
    longest_s = max(len(block.data) / block.rate_hz for block in (own.last, source.last))
    if abs(lead_ns) / NS <= _APART_S + usual_s + longest_s:
        return None
    way, cause = ("ahead of", "clocks") if lead_ns > 0 else ("behind", "clocks and the link")
    return (
        f"{station.name}'s samples are {abs(lead_ns) / NS:,.0f} s {way} the current's: "
        f"check the {cause}"
    )
