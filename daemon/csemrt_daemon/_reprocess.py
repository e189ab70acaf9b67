"""Compute stacks again from the raw store: for late samples, and for ``csemrt process``."""

import heapq
from collections.abc import Callable, Collection, Iterator

from csemrt._core.records import Block, Stack
from csemrt._core.settings import Settings, Station
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._engine.engine import reach_ns, stack_all
from csemrt._engine.timing import joined
from csemrt._store.reader import StoreReader
from csemrt._survey.keys import SurveyFile
from csemrt._survey.load import Survey
from csemrt_daemon._mt.ranges import with_ranges
from csemrt_daemon._navigation.stored import located

_RUN_PERIODS = 16  # a stream is never further ahead of the others than the engine will wait for


def current_settings(survey: Survey, store: StoreReader) -> Settings:
    """The engine's settings: those of the survey file, and whatever the store adds to them."""
    return with_ranges(survey.waveforms.stored_settings(survey.settings, store), survey.file, store)


def recompute(
    survey: Survey,
    store: StoreReader,
    stations: Collection[str],
    start_ns: int = BEFORE_ALL,
    end_ns: int = AFTER_ALL,
) -> Iterator[Stack]:
    """These receivers' stacks that start within a span, as the stored samples now give them."""
    settings = current_settings(survey, store)
    yield from stacks_under(survey.file, settings, store, stations, start_ns, end_ns)


def stacks_under(
    survey: SurveyFile,
    settings: Settings,
    store: StoreReader,
    stations: Collection[str],
    start_ns: int,
    end_ns: int,
) -> Iterator[Stack]:
    """As `recompute`, for one who has the `current_settings` already."""
    settings = settings.narrowed(stations)
    wanted, run_s = set(stations), _RUN_PERIODS * min(r.period_s for r in settings.epochs)
    before_ns, after_ns = reach_ns(settings)
    streams = {s.name: s for s in (settings.transmitter.stream, *settings.receivers)}
    merged = heapq.merge(
        *(
            dated_blocks(store, s, start_ns - before_ns, end_ns + after_ns, run_s)
            for s in streams.values()
        ),
        key=lambda dated: dated[0],
    )
    stacks = stack_all(settings, (block for _, block in merged))
    stacks = (s for s in stacks if s.station in wanted and start_ns <= s.start_ns < end_ns)
    yield from located(survey, store, stacks)  # after all that changes a TF, which it rotates


def dated_blocks(
    store: StoreReader, station: Station, start_ns: int, end_ns: int, run_s: float = 0.0
) -> Iterator[tuple[int, Block]]:
    """A station's blocks in a span of true time, each after its true time. See `joined`."""
    clock = station.clock
    span = (min(max(clock.instrument_ns(t), BEFORE_ALL), AFTER_ALL) for t in (start_ns, end_ns))
    for block in joined(store.blocks(station.name, *span), run_s):
        yield clock.true_ns(block.t0_ns), block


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
