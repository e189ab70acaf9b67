"""Locate stacks by the fixes and lines in the store, which have the last word on geometry."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix, Pose, Stack
from csemrt._navigation.navigator import Navigator, Site
from csemrt._navigation.projection import Projection
from csemrt._navigation.rotation import Sensor
from csemrt._navigation.track import COURSE_NS, MAX_GAP_NS
from csemrt._store.reader import StoreReader
from csemrt._survey.keys import SurveyFile
from csemrt._timedomain.response import motion_times
from csemrt._wire.stacks import Message, stack_from_message, stack_to_message
from csemrt_daemon._navigation.logbook import tow_lines

_STACKS_AT_ONCE = 80  # so few that all their fixes fit in a receiver's track

projection = lru_cache(maxsize=4)(Projection)


def on_map(survey: SurveyFile, fix: Fix) -> Fix:
    """Fixes are stored as they came, so that a wrong or missing ``crs`` loses nothing."""
    if fix.east_m is not None and fix.north_m is not None:
        return fix
    if survey.survey.crs is None:
        raise CsemrtError("fixes by latitude and longitude need crs in [survey]")
    return projection(survey.survey.crs).place(fix)


def placed(survey: SurveyFile, fixes: Iterable[Fix]) -> Iterator[Fix]:
    """Those of the fixes that can be put on the map."""
    for fix in fixes:
        with contextlib.suppress(CsemrtError):
            yield on_map(survey, fix)


def sites(survey: SurveyFile) -> dict[str, Site]:
    return {
        receiver.station: Site(
            Pose(**receiver.position.model_dump()) if receiver.position else None,
            tuple(
                Sensor(channel.name, channel.kind, channel.azimuth_deg or 0.0, channel.dip_deg)
                for channel in receiver.channels
                if channel.azimuth_deg is not None or abs(channel.dip_deg) == 90
            ),
            receiver.towed,
            survey.time_domain.max_move_m if survey.time_domain else math.inf,
        )
        for receiver in survey.receivers
    }


def deciding_fixes(store: StoreReader, station: str, t_ns: int) -> list[Fix]:
    """The few fixes that a pose rests on: one either side, and where the course to each begins."""
    before = store.last_fix(station, t_ns + 1)
    if before is None:
        return []
    ends = [before, *islice(store.fixes(station, t_ns + 1, before.t_ns + MAX_GAP_NS + 1), 1)]
    starts = (
        next(store.fixes(station, end.t_ns - COURSE_NS, end.t_ns), None)
        or store.last_fix(station, end.t_ns)
        for end in ends
    )
    return [*filter(None, starts), *ends]


def _batches(
    survey: SurveyFile, store: StoreReader, stacks: Iterable[Stack]
) -> Iterator[tuple[list[Stack], Navigator]]:
    """Stacks in batches, each with a navigator that knows all that bears on them."""
    transmitter, stacks = survey.transmitter.station, iter(stacks)
    known = sites(survey), tow_lines(survey, store)
    while batch := list(islice(stacks, _STACKS_AT_ONCE)):
        navigator = Navigator(transmitter, *known)
        asked = {
            (name, t_ns)
            for s in batch
            for t_ns in (s.centre_ns, *motion_times(s))
            for name in (transmitter, s.station)
        }
        for station, t_ns in asked:
            for fix in placed(survey, deciding_fixes(store, station, t_ns)):
                navigator.add(fix)
        yield batch, navigator


def located(survey: SurveyFile, store: StoreReader, stacks: Iterable[Stack]) -> Iterator[Stack]:
    for batch, navigator in _batches(survey, store, stacks):
        yield from navigator.locate(batch)


def relocated(
    survey: SurveyFile, store: StoreReader, messages: Iterable[Message]
) -> Iterator[Message]:
    """Those of these stored stacks whose geometry or line is out of date, put right."""
    hollow = (stack_from_message(each | {"channels": {}, "rotated": {}}) for each in messages)
    for batch, navigator in _batches(survey, store, hollow):
        stored = [
            store.stack_message(old.station, old.start_ns)
            for old, new in zip(batch, navigator.locate(batch), strict=True)
            if _geometry(old) != _geometry(new)
        ]
        for message in filter(None, stored):
            (stack,) = navigator.locate([stack_from_message(message)])
            yield message | stack_to_message(stack)


def _geometry(stack: Stack) -> tuple[object, ...]:
    motion = stack.response and (stack.response.moved_m, stack.response.flags)
    return stack.pose, stack.source.pose, stack.line, stack.flags, motion
