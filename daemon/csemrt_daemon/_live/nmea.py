"""Turn the survey's NMEA feeds and logs into fixes."""

import asyncio
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from itertools import islice

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix
from csemrt._core.utc import to_ns
from csemrt._navigation.projection import projection_of
from csemrt._store.results import SavedState
from csemrt._survey.keys import SurveyFile
from csemrt._survey.load import Survey
from csemrt._wire.addresses import FeedAddress
from csemrt._wire.stacks import Message
from csemrt_daemon._health.state import NmeaState
from csemrt_daemon._live.receive import Intake
from csemrt_daemon._live.record import Recorder
from csemrt_drivers._nmea.dating import DAY_NS, Calendar
from csemrt_drivers._nmea.feeds import NmeaLog, listen, merged
from csemrt_drivers._nmea.tow import TowedStation, TowTracker

_TAKEN = "nmea_logs"
_FOLLOW_S = 1.0
_LINES_AT_ONCE = 2000


def tow_tracker(survey: SurveyFile, live: bool = False, start_ns: int | None = None) -> TowTracker:
    """What reads this survey's sentences.

    Where they give no date, a ``live`` feed takes the host's, and a log that of ``start_ns`` or
    else the survey's. A feed ignores the survey's, which would be wrong after a restart next day.
    """
    navigation, crs = survey.navigation, survey.survey.crs
    assert navigation and crs
    if start_ns is None and (day := navigation.date):
        start_ns = to_ns(datetime(day.year, day.month, day.day, tzinfo=UTC))
    day_ns = None if start_ns is None else start_ns // DAY_NS * DAY_NS
    calendar = Calendar(clock=time.time_ns) if live else Calendar(day_ns)
    towed = (TowedStation(**table.model_dump(exclude_none=True)) for table in navigation.towed)
    return TowTracker(projection_of(crs), towed, calendar)


class NmeaInput:
    """Reads the NMEA feeds and logs that a survey lists.

    The feeds are read as one ship's, and so are the logs, which are followed as they grow.
    """

    def __init__(self, loaded: Survey, recorder: Recorder, intake: Intake) -> None:
        survey = self._file = loaded.file
        self._recorder, self._intake = recorder, intake
        self._live, self._logged = tow_tracker(survey, live=True), tow_tracker(survey)
        self._feeds = survey.navigation.feeds if survey.navigation else []
        self._logs = [NmeaLog(path) for path in survey.navigation.logs] if survey.navigation else []
        self._faults: dict[str, str | None] = {}
        # Logs are read from their start, for the date and the layback. What an earlier run took
        # is not taken again: it may have been replaced since by better navigation.
        self._taken: Message = recorder.store.state(_TAKEN) or {}
        self._taken_before = dict(self._taken)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for url in self._feeds:
                on_fault = partial(self._faults.__setitem__, url)
                group.create_task(listen(FeedAddress.parse(url), self._hear, on_fault))
            if self._logs:
                group.create_task(self._follow())

    def suits(self, survey: Survey) -> bool:
        before, after = self._file, survey.file
        return (before.navigation, before.survey.crs) == (after.navigation, after.survey.crs)

    def _hear(self, line: str) -> None:
        if fixes := self._live.read(line):
            self._intake.take((), fixes)

    async def _follow(self) -> None:
        while True:
            lines = merged(self._readable(), finished=False)
            try:
                while True:
                    fixes = await asyncio.to_thread(self._read_some, lines)
                    if fixes is None:
                        break
                    await self._recorder.room()
                    self._take_logged(fixes)
                self._faults["the logs"] = None
            except (OSError, CsemrtError) as error:
                self._faults["the logs"] = str(error)
            await asyncio.sleep(_FOLLOW_S)

    def _take_logged(self, fixes: list[Fix]) -> None:
        def is_new(fix: Fix) -> bool:
            first_ns, last_ns = self._taken_before.get(fix.station, (1, 0))
            return not first_ns <= fix.t_ns <= last_ns

        if fixes := list(filter(is_new, fixes)):
            self._intake.take((), fixes)
            for fix in fixes:
                span = *self._taken.get(fix.station, ()), fix.t_ns
                self._taken[fix.station] = min(span), max(span)
            self._recorder.add([SavedState(_TAKEN, dict(self._taken))])

    def _readable(self) -> list[NmeaLog]:
        there = [log for log in self._logs if log.path.is_file()]
        for log in self._logs:
            self._faults[str(log.path)] = None if log in there else "no such file"
        return there

    def _read_some(self, lines: Iterator[str]) -> list[Fix] | None:
        some = list(islice(lines, _LINES_AT_ONCE))
        return [fix for line in some for fix in self._logged.read(line)] if some else None

    def state(self) -> NmeaState:
        counts = dict.fromkeys(("sentences", "fixes", "bad_checksum", "invalid_fix"), 0)
        for tow in self._live, self._logged:
            for name, count in list(tow.counters.items()):
                counts[name] = counts.get(name, 0) + count
        faults = {source: fault for source, fault in self._faults.items() if fault}
        return NmeaState(
            faults, sorted({*self._live.beacons_lost, *self._logged.beacons_lost}), counts
        )
