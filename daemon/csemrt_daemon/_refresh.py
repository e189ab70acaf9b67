"""Bring the stored stacks up to date with the stored samples: the work of ``csemrt process``."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from csemrt._wire.stacks import stack_to_message
from csemrt_daemon._provenance import Provenance
from csemrt_daemon._reprocess import current_settings, recompute, shortfall
from csemrt_daemon._store.database import naming
from csemrt_daemon._store.reader import Store
from csemrt_daemon._store.results import FILE_NAME, Result, ResultsWriter, Retirement, StackRow
from csemrt_daemon._store.revisions import is_poorer, revised
from csemrt_daemon._survey.load import Setup

_RESULTS_AT_ONCE = 500


@dataclass(slots=True)
class Tally:
    """``kept`` stacks stay as they were, because their samples are not all in the store."""

    stacks: int = 0
    changed: int = 0
    retired: int = 0
    kept: int = 0
    damaged: dict[Path, str] = field(default_factory=dict)


def reprocess(setup: Setup, stations: Collection[str], advance: Callable[[float], None]) -> Tally:
    """``advance`` is told the seconds that each stack covers."""
    with (
        naming(setup.data_dir / FILE_NAME),
        closing(ResultsWriter(setup.data_dir)) as writer,
        Store(setup.data_dir, tolerant=True) as store,
    ):
        tally = Tally(damaged=store.damaged)
        results: list[Result] = []
        for result in _changes(setup, store, stations, tally, advance):
            results.append(result)
            if len(results) >= _RESULTS_AT_ONCE:
                writer.write(results)
                results = []
        writer.write(results)
    return tally


def _changes(
    setup: Setup,
    store: Store,
    stations: Collection[str],
    tally: Tally,
    advance: Callable[[float], None],
) -> Iterator[Result]:
    settings, provenance = current_settings(setup, store), Provenance()
    # What a running daemon adds from now on is not ours to retire.
    unclaimed = defaultdict(set, {name: store.stack_starts(name) for name in stations})
    is_short, damaged = shortfall(settings, store), 0
    for stack in recompute(setup, store, stations):
        if len(store.damaged) > damaged:
            is_short, damaged = shortfall(settings, store), len(store.damaged)
        message = stack_to_message(stack)
        old = store.stack_message(stack.station, stack.start_ns)
        unclaimed[stack.station].discard(stack.start_ns)
        tally.stacks += 1
        if old and is_poorer(message, old) and is_short(stack.start_ns):
            tally.kept += 1
        elif news := revised(message, old):
            tally.changed += 1
            yield from provenance.records(setup, settings, [news])
            yield StackRow(news)
        advance((stack.end_ns - stack.start_ns) / 1e9)
    is_short = shortfall(settings, store)
    for station, starts in unclaimed.items():
        for start_ns in sorted(starts):
            if is_short(start_ns):
                tally.kept += 1
            else:
                tally.retired += 1
                yield Retirement(station, start_ns)
