"""Give live stacks their geometry, and keep the stored ones true to the fixes."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import asdict

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix, Stack
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._navigation.lines import Lines
from csemrt._navigation.navigator import Navigator
from csemrt._navigation.track import COURSE_NS, REACH_NS, STALE
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message
from csemrt_daemon._navigation.corrections import Corrections
from csemrt_daemon._navigation.logbook import tow_lines
from csemrt_daemon._navigation.stored import on_map, placed, sites
from csemrt_daemon._service.feature import Context, Feature

_POLL_S = 0.5
_CLOSE_S = 2.0
_SILENCE_S = 60.0
_UNPLACED_S = 30.0  # how long the alarm outlasts the last fix that could not be placed


class Locating(Feature):
    """It must come after any feature whose results are rotated, such as MT subtraction."""

    def __init__(self, context: Context) -> None:
        self._context, self._survey = context, context.survey.file
        survey, store = self._survey, context.store
        self._navigator = Navigator(
            survey.transmitter.station, sites(survey), tow_lines(survey, store)
        )
        self._corrections = Corrections(context)
        self._turn = asyncio.Lock()
        self._stacked_ns = BEFORE_ALL
        """No stored stack is centred later than this."""
        self._stale: dict[str, bool] = {}
        self._unplaced = 0.0, ""
        self._heard_until = 0.0
        self._latest_ns: int | None = None
        for station in self._navigator.sites:
            for message in store.last_stack_messages(station, 1):
                self._stacked_ns = max(self._stacked_ns, message["end_ns"])
            if last := store.last_fix(station):
                back_ns = REACH_NS if station == self._navigator.transmitter else 2 * COURSE_NS
                for fix in placed(survey, store.fixes(station, last.t_ns - back_ns)):
                    self._navigator.add(fix)

    @property
    def lines(self) -> Lines:
        return self._navigator.lines

    def carries_on(self, old: Survey, new: Survey) -> bool:
        return True

    def on_fixes(self, fixes: Sequence[Fix]) -> None:
        self._corrections.fixes_came()
        for fix in fixes:
            try:
                span = self._navigator.add(on_map(self._context.survey.file, fix))
            except CsemrtError as error:
                self._unplaced = time.monotonic() + _UNPLACED_S, str(error)
                continue
            whose = None if fix.station == self._navigator.transmitter else fix.station
            if whose is None:
                self._heard_until = time.monotonic() + _SILENCE_S
            if span and span[0] <= self._stacked_ns:
                self._corrections.doubt(whose, span[0], min(span[1], fix.t_ns + REACH_NS))

    def complete(self, stacks: list[Stack]) -> list[Stack]:
        return self._navigator.locate(stacks)

    def on_published(self, kind: str, messages: Sequence[Message]) -> None:
        for message in messages if kind in ("stack", "running") else ():
            centre_ns = (message["start_ns"] + message["end_ns"]) // 2
            if kind == "running":
                self._stale[message["station"]] = STALE in message["flags"]
                self._latest_ns = centre_ns
                continue
            self._stacked_ns = max(self._stacked_ns, centre_ns)
            # The store may hold fixes that this run never saw, or that came during a revision.
            if self._navigator.tracks or message["revision"]:
                self._corrections.doubt(None, centre_ns, centre_ns)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_POLL_S)
            await self._keep_up()

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._keep_up(last_chance=True), _CLOSE_S)
        self._corrections.save()

    async def _keep_up(self, last_chance: bool = False) -> None:
        async with self._turn:
            with contextlib.suppress(CsemrtError):  # the store's own alarm tells of this
                self._read_logbook()
            await self._corrections.make(last_chance)

    def _read_logbook(self) -> None:
        navigator, survey = self._navigator, self._context.survey.file
        if survey is not self._survey:
            self._survey, navigator.transmitter = survey, survey.transmitter.station
            navigator.sites = Navigator(navigator.transmitter, sites(survey)).sites
        before, navigator.lines = navigator.lines, tow_lines(survey, self._context.store)
        for start_ns, end_ns in navigator.lines.changed_from(before):
            self._corrections.doubt(None, start_ns, end_ns or AFTER_ALL - 1)

    def status(self) -> Message:
        navigator, alarms = self._navigator, self._context.alarms
        until, cause = self._unplaced
        unplaced = f"Fixes cannot be put on the map: {cause}" if time.monotonic() < until else None
        alarms.set("nav_unplaced", None, unplaced)
        t_ns, antenna = self._latest_ns, navigator.transmitter
        estimate = None if t_ns is None else navigator.pose(antenna, t_ns)
        lost = bool(estimate and STALE in estimate.flags)
        alarms.set(STALE, antenna, "The antenna's navigation is stale" if lost else None)
        for station, stale in self._stale.items():
            if station != antenna:
                text = f"{station}'s navigation is stale" if stale and not lost else None
                alarms.set(STALE, station, text)
        track = navigator.tracks.get(antenna)
        fix_ns = track.latest_ns if track else None
        pose = None if fix_ns is None else navigator.pose(antenna, fix_ns).pose
        silent = time.monotonic() > self._heard_until
        line = None if t_ns is None else navigator.lines.at(t_ns)
        return {
            "navigation": {
                "state": "none" if fix_ns is None else "stale" if lost or silent else "live",
                "fix_ns": fix_ns,
                "pose": pose and asdict(pose),
                "line": line and line.name,
            }
        }
