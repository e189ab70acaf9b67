"""Feeds a Processor from a store: with samples, fixes, lines and the transmitter's history."""

import heapq
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby, islice

from csemrt._core.records import Block, Fix, Span, Stack, StaleSpan
from csemrt._core.settings import Settings, Site, Station
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._engine.engine import reach_ns
from csemrt._engine.grid import stack_times
from csemrt._engine.timing import joined
from csemrt._navigation.navigator import Navigator
from csemrt._navigation.projection import placed
from csemrt._navigation.track import COURSE_NS, MAX_GAP_NS, REACH_NS
from csemrt._processing.processor import Processor, stack_all
from csemrt._processing.provenance import recorded_sites, taken_ids
from csemrt._processing.steps import apply_steps
from csemrt._store.reader import StoreReader
from csemrt._store.results import StackRow
from csemrt._store.revisions import is_poorer, is_same
from csemrt._survey.load import Survey
from csemrt._timedomain.response import motion_times
from csemrt._transmitter.journal import Journal
from csemrt._wire.stacks import Message, stack_from_message, stack_to_message

_RUN_PERIODS = 16  # a stream is never further ahead of the others than the engine will wait for
_STACKS_AT_ONCE = 200


def as_stored(survey: Survey, store: StoreReader) -> Survey:
    """A survey file with what the store adds: the transmitter's history, lines, and ids in use."""
    history = survey.waveforms.schedule.history(Journal(store.transmitter_log()))
    settings = survey.waveforms.settings(survey.settings, history)
    settings = replace(settings, taken_ids=taken_ids(settings, store))
    return with_logged_lines(replace(survey, settings=settings), store)


def with_logged_lines(survey: Survey, store: StoreReader) -> Survey:
    """The survey file has the last word: a logged line that it renames or redraws gives way."""
    return replace(survey, lines=survey.declared_lines.joined_by(store.logged_lines()))


def recompute(
    survey: Survey,
    store: StoreReader,
    stations: Collection[str],
    start_ns: int = BEFORE_ALL,
    end_ns: int = AFTER_ALL,
) -> Iterator[Stack]:
    """These receivers' stacks that start in a span, from the stored samples and fixes."""
    settings = survey.settings.narrowed(stations)
    processor = Processor(replace(survey, settings=settings), live=False)
    loader = FixLoader(settings, store, processor.navigator)
    period_s = [epoch.period_s for epoch in settings.epochs]
    margin_ns, (before_ns, after_ns) = round(2e9 * max(period_s)), reach_ns(settings)
    span = start_ns - before_ns, end_ns + after_ns, _RUN_PERIODS * min(period_s)
    streams = {s.name: s for s in (settings.transmitter.stream, *settings.receivers)}

    def blocks() -> Iterator[Block]:
        sources = (dated_blocks(store, station, *span) for station in streams.values())
        for t_ns, block in heapq.merge(*sources, key=lambda dated: dated[0]):
            if loader.stations and block.station in stations:
                until_ns = t_ns + block.end_ns - block.t0_ns + margin_ns
                for times in stack_times(settings, t_ns - margin_ns, until_ns):
                    loader.load(block.station, *times, bool(settings.bandwidth_hz))
            yield block

    for stack in stack_all(processor, blocks()):
        if stack.station in stations and start_ns <= stack.start_ns < end_ns:
            yield stack


def dated_blocks(
    store: StoreReader, station: Station, start_ns: int, end_ns: int, run_s: float = 0.0
) -> Iterator[tuple[int, Block]]:
    """A station's blocks in a span of true time, each after its true time. See `joined`."""
    clock = station.clock
    span = (min(max(clock.instrument_ns(t), BEFORE_ALL), AFTER_ALL) for t in (start_ns, end_ns))
    for block in joined(store.blocks(station.name, *span), run_s):
        yield clock.true_ns(block.t0_ns), block


class Recomputation:
    """Some receivers' stacks over a span, computed again and compared with the stored ones.

    Make it before any sample is read: it notes the stored revisions, so that a stack which a
    daemon stores meanwhile, from more samples, is not replaced. ``found`` gathers the station,
    start and end of every stack. ``kept`` counts those that stay because a raw file is lacking.
    """

    def __init__(
        self, survey: Survey, store: StoreReader, stations: Collection[str], span: tuple[int, int]
    ) -> None:
        self._survey, self._store, self._span = survey, store, span
        self._revisions = {name: dict(store.stack_revisions(name, *span)) for name in stations}
        self.found: list[tuple[str, int, int]] = []
        self.kept = 0

    def changed(self, go_on: Callable[[], bool] = lambda: True) -> list[StackRow]:
        store, stacks, rows = self._store, [], []
        for stack in recompute(self._survey, store, self._revisions.keys(), *self._span):
            if not go_on():
                return []
            stacks.append(stack)
        is_short = shortfall(self._survey.settings, store)  # after reading, which finds damage
        for stack in stacks:
            self.found.append((stack.station, stack.start_ns, stack.end_ns))
            new, old = stack_to_message(stack), store.stack_message(stack.station, stack.start_ns)
            if old and is_poorer(new, old) and is_short(stack.start_ns):
                self.kept += 1
            elif not (old and is_same(new, old)):
                rows.append(StackRow(new, self._revisions[stack.station].get(stack.start_ns)))
        return rows


def shortfall(settings: Settings, store: StoreReader) -> Callable[[int], bool]:
    """Tells, of a stack's start, if its samples may be in a file that is absent or damaged."""
    before_ns, after_ns = reach_ns(settings)
    lacking = store.lacking()
    clocks = {station.clock for station in (settings.transmitter.stream, *settings.receivers)}

    def is_short(start_ns: int) -> bool:
        return any(
            low_ns < clock.instrument_ns(start_ns + after_ns)
            and clock.instrument_ns(start_ns - before_ns) < high_ns
            for low_ns, high_ns in lacking
            for clock in clocks
        )

    return is_short


def stale_after_import(settings: Settings, span: Span, of_fixes: bool) -> Iterator[StaleSpan]:
    """The stacks that a station's new fixes bear on, or its new samples, dated by its own clock."""
    name, start_ns, end_ns = span
    mt, source = settings.mt, settings.transmitter.stream
    bears_on_all = name == source.name or (mt is not None and name in mt.stations)
    if of_fixes:
        start_ns -= REACH_NS + settings.stack_ns
        # Every later stack is checked, since a station's last fix may stand for ever.
        yield StaleSpan(None if name == source.name else name, start_ns, AFTER_ALL, "geometry")
        if mt and mt.least_range_m and bears_on_all:
            yield StaleSpan(None, start_ns, end_ns + MAX_GAP_NS + 1)
    else:
        clock, (before_ns, after_ns) = settings.by_name.get(name, source).clock, reach_ns(settings)
        first_ns, last_ns = clock.true_ns(start_ns) - after_ns, clock.true_ns(end_ns) + before_ns
        yield StaleSpan(None if bears_on_all else name, first_ns, last_ns)


class FixLoader:
    """Gives a navigator the few stored fixes that each stack rests on."""

    def __init__(self, settings: Settings, store: StoreReader, navigator: Navigator) -> None:
        self._crs, self._store, self._navigator = settings.crs, store, navigator
        self.stations = set(store.navigated())
        mt = settings.mt
        self._ranged = (navigator.transmitter, *mt.stations) if mt and mt.least_range_m else ()
        self._loaded: set[tuple[str, int]] = set()

    def load(self, station: str, start_ns: int, end_ns: int, with_motion: bool) -> None:
        times_ns = [
            (start_ns + end_ns) // 2,
            *(motion_times(start_ns, end_ns) if with_motion else ()),
        ]
        wanted = {(name, t) for t in times_ns for name in (self._navigator.transmitter, station)}
        wanted.update((name, start_ns) for name in self._ranged)
        for name, t_ns in wanted - self._loaded:
            if name in self.stations:
                for fix in placed(self._crs, deciding_fixes(self._store, name, t_ns)):
                    self._navigator.add(fix)
        self._loaded |= wanted


def deciding_fixes(store: StoreReader, station: str, t_ns: int) -> list[Fix]:
    """The few fixes that a pose rests on: one either side, and where the course to each begins."""
    before = store.last_fix(station, t_ns + 1)
    if before is None:
        return []
    ends = [before, *store.fixes(station, t_ns + 1, before.t_ns + MAX_GAP_NS + 1, most=1)]
    starts = (
        next(store.fixes(station, end.t_ns - COURSE_NS, end.t_ns, most=1), None)
        or store.last_fix(station, end.t_ns)
        for end in ends
    )
    return [*filter(None, starts), *ends]


def load_recent_fixes(processor: Processor, store: StoreReader) -> None:
    """Give a live processor the latest fixes of each station that it has none of."""
    navigator, crs = processor.navigator, processor.settings.crs
    for station in (navigator.sites.keys() & store.navigated()) - navigator.tracks.keys():
        if last := store.last_fix(station):
            from_ns = last.t_ns - (REACH_NS if station == navigator.transmitter else 2 * COURSE_NS)
            for fix in placed(crs, store.fixes(station, from_ns)):
                navigator.add(fix)
            if (older := store.last_fix(station, from_ns)) and station in navigator.tracks:
                navigator.tracks[station].forgotten_ns = older.t_ns


def _navigator_for(
    survey: Survey, sites: Mapping[str, Site], store: StoreReader, stacks: Iterable[Stack]
) -> Navigator:
    settings = survey.settings
    navigator = Navigator(settings.transmitter.stream.name, sites, survey.lines, bounded=False)
    loader = FixLoader(settings, store, navigator)
    for stack in stacks if loader.stations else ():
        loader.load(stack.station, stack.start_ns, stack.end_ns, stack.response is not None)
    return navigator


def located(survey: Survey, store: StoreReader, stacks: Iterable[Stack]) -> Iterator[Stack]:
    """Stacks with the steps applied again, by the stored fixes and the survey as it now stands."""
    stacks = iter(stacks)
    while batch := list(islice(stacks, _STACKS_AT_ONCE)):
        yield from apply_steps(batch, _navigator_for(survey, survey.settings.sites, store, batch))


def relocated(
    survey: Survey, store: StoreReader, messages: Iterable[Message]
) -> Iterator[StackRow | StaleSpan]:
    """New rows for those of these stored stacks whose geometry or line is out of date.

    Each keeps the receiver's position and azimuths that its ``settings_id`` stands for. One that
    was cleaned with a reference now known to be too near needs its samples, and is named as stale.
    """
    messages, mt = iter(messages), survey.settings.mt
    sites_of = recorded_sites(store)

    def other_geometry(message: Message) -> str:
        """Its ``settings_id``, if that stands for another geometry than the survey file's."""
        is_current = sites_of(message["settings_id"]).items() <= survey.settings.sites.items()
        return "" if is_current else message["settings_id"]

    while batch := list(islice(messages, _STACKS_AT_ONCE)):
        for key, group in groupby(sorted(batch, key=other_geometry), other_geometry):
            whole = list(group)
            bare = [stack_from_message(each | {"channels": {}, "rotated": {}}) for each in whole]
            sites = {**survey.settings.sites, **(sites_of(key) if key else {})}
            navigator = _navigator_for(survey, sites, store, bare)
            for message, old, new in zip(whole, bare, apply_steps(bare, navigator), strict=True):
                if mt and mt.least_range_m:
                    near = navigator.nearer_than(mt.least_range_m, mt.stations, old.start_ns)
                    cleaned = filter(None, (c["cleaned"] for c in message["channels"].values()))
                    if any(near.intersection(each["references"]) for each in cleaned):
                        yield StaleSpan(old.station, old.start_ns, old.end_ns)
                if _geometry(old) != _geometry(new):
                    (stack,) = apply_steps([stack_from_message(message)], navigator)
                    yield StackRow(message | stack_to_message(stack), message["revision"])


def _geometry(stack: Stack) -> tuple[object, ...]:
    motion = stack.response and (stack.response.moved_m, stack.response.flags)
    return stack.pose, stack.source.pose, stack.line, stack.flags, motion
