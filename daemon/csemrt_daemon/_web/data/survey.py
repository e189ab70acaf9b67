"""The survey as a whole: its stations and lines, the track, and the alarm log."""

from csemrt._engine.settings import AFTER_ALL
from csemrt._utc import iso
from csemrt_daemon._navigation.stored import placed
from csemrt_daemon._survey.model import Receiver
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.source import Source

TRACK_POINTS = 1000
MOST_ALARMS = 500


def description(source: Source) -> Json:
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


def track(source: Source, query: Query) -> Json:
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
            for receiver in source.setup.survey.receivers
            if (place := _place(source, receiver, query.end_ns))
        ],
    }


def _place(source: Source, receiver: Receiver, before_ns: int) -> Json | None:
    last = filter(None, [source.store.last_fix(receiver.station, before_ns)])
    found = next(placed(source.setup.survey, last), receiver.position)
    keys = "east_m", "north_m", "depth_m"
    return {key: getattr(found, key) for key in keys} if found else None


def alarm(raised: Json, active: bool = True) -> Json:
    """One that is neither active nor cleared was still standing when the daemon stopped."""
    return {
        **{key: raised[key] for key in ("code", "station", "severity", "text")},
        "since": iso(raised["since_ns"]),
        "cleared": iso(raised["until_ns"]) if raised.get("until_ns") else None,
        "active": active,
    }


def alarm_log(source: Source, start_ns: int = 0, end_ns: int = AFTER_ALL) -> list[Json]:
    """Newest first."""

    def key(raised: Json) -> tuple[int, str, str]:
        return raised["since_ns"], raised["code"], raised["station"] or ""

    log = {
        key(each): alarm(each, False) for each in source.alarm_log(start_ns, end_ns, MOST_ALARMS)
    }
    for each in source.status.get("alarms", ()):
        if each["since_ns"] < end_ns and not log.get(key(each), {}).get("cleared"):
            log[key(each)] = alarm(each)
    return [log[each] for each in sorted(log, reverse=True)]
