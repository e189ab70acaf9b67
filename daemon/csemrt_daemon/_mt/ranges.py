"""Tell the engine which references lie too near the antenna, by the navigation."""

import math
from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator
from dataclasses import replace

from csemrt._core.records import Fix
from csemrt._core.settings import Settings
from csemrt._core.utc import NS
from csemrt._store.reader import StoreReader
from csemrt._survey.keys import SurveyFile
from csemrt_daemon._navigation.stored import placed

_FRESH_NS = 600 * NS  # an older fix says too little of where the antenna is
_MOST_FIXES = 20_000  # a station, for as long as they may not be on disk
_MOST_ANSWERS = 20_000


class Ranges:
    """Answers from the last fixes at or before a time, whether they are stored or only `add`ed."""

    def __init__(
        self, survey: SurveyFile, store: StoreReader, stations: Iterable[str], least_m: float
    ):
        self._survey, self._store, self._least_m = survey, store, least_m
        self._stations = tuple(stations)
        self._declared = {r.station: r.position for r in survey.receivers}
        self._fixes: dict[str, list[Fix]] = {
            name: [] for name in (survey.transmitter.station, *self._stations)
        }
        self._answers: dict[int, frozenset[str]] = {}
        self._doubted_ns: int | None = None

    def __call__(self, t_ns: int) -> frozenset[str]:
        """The references that are too near at a time. Without navigation there are none."""
        near = self._answers[t_ns] = self._near(t_ns)
        if len(self._answers) > _MOST_ANSWERS:
            del self._answers[next(iter(self._answers))]
        return near

    def add(self, fixes: Iterable[Fix]) -> None:
        for fix in fixes:
            if (held := self._fixes.get(fix.station)) is not None:
                insort(held, fix, key=lambda fix: fix.t_ns)
                del held[:-_MOST_FIXES]
                self._doubted_ns = min(fix.t_ns, self._doubted_ns or fix.t_ns)

    def overturned(self) -> Iterator[int]:
        """The times whose answers the fixes added since the last call have changed."""
        since_ns, self._doubted_ns = self._doubted_ns, None
        for t_ns, near in list(self._answers.items()) if since_ns is not None else ():
            if t_ns >= (since_ns or 0) and self(t_ns) != near:
                yield t_ns

    def _near(self, t_ns: int) -> frozenset[str]:
        antenna = self._last(self._survey.transmitter.station, t_ns)
        if antenna is None or t_ns - antenna.t_ns > _FRESH_NS:
            return frozenset()
        places = {name: self._last(name, t_ns) or self._declared[name] for name in self._stations}
        here = antenna.east_m or 0.0, antenna.north_m or 0.0
        return frozenset(
            name
            for name, place in places.items()
            if place and math.dist(here, (place.east_m or 0, place.north_m or 0)) < self._least_m
        )

    def _last(self, station: str, t_ns: int) -> Fix | None:
        held = self._fixes[station]
        place = bisect_right(held, t_ns, key=lambda fix: fix.t_ns)
        known = filter(None, [*held[place - 1 : place], self._store.last_fix(station, t_ns + 1)])
        return max(placed(self._survey, known), key=lambda fix: fix.t_ns, default=None)


def with_ranges(settings: Settings, survey: SurveyFile, store: StoreReader) -> Settings:
    """Let the engine ask for ranges, if the survey sets a least one."""
    mt = settings.mt
    if mt is None or mt.least_range_m is None:
        return settings
    ranges = Ranges(survey, store, mt.stations, mt.least_range_m)
    return replace(settings, mt=replace(mt, too_near=ranges))
