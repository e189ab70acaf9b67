"""The Processor: blocks and fixes go in, and finished stacks come out."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Stack, StaleSpan, merged
from csemrt._core.settings import Settings
from csemrt._core.utc import BEFORE_ALL
from csemrt._engine.engine import Engine
from csemrt._engine.epoch import EngineOutput
from csemrt._engine.grid import stack_times
from csemrt._navigation.navigator import Navigator
from csemrt._navigation.projection import on_map
from csemrt._navigation.track import MAX_GAP_NS, REACH_NS
from csemrt._processing.steps import apply_steps
from csemrt._survey.load import Survey
from csemrt._wire.inbound import checked_block, checked_fix

_SAMPLES_PER_ADVANCE = 4_000_000
_PERIODS_PER_ADVANCE = 1000
_MOST_RANGE_CHECKS = 1500  # stacks: a day's, in some tens of milliseconds


@dataclass(frozen=True, slots=True)
class Results:
    """What a `Processor` has finished.

    ``stacks`` are those that have closed. The rest come only live. ``running`` stacks end with the
    latest window. ``amended`` ones were given before, and are now cleaned with an MT reference
    that came late. ``stale`` names those that must be made again from all the data, as
    (station, start_ns, end_ns, work).
    """

    stacks: list[Stack] = field(default_factory=list)
    running: list[Stack] = field(default_factory=list)
    amended: list[Stack] = field(default_factory=list)
    stale: list[StaleSpan] = field(default_factory=list)


class StepError(Exception):
    """A step failed, for the reason in ``__cause__``. ``results`` has the engine's part alone."""

    def __init__(self, results: Results) -> None:
        super().__init__(results)
        self.results = results


class Processor:
    """Turns blocks and fixes into stacks: the engine, and then the steps that add geometry.

    The daemon, its revisions, `process` and `stack` all use it. It does no I/O and reads no
    clock, and what it takes and gives can be pickled. `push` only buffers, and `advance` does the
    work: call it every few seconds of data, and `finish` at the end. Fixes must come before the
    stacks that need them close. Unless it is ``live``, blocks must come in order of time.

    Those three methods are public. The other members serve the daemon, and may change.
    """

    def __init__(self, survey: Survey | Settings, *, live: bool = True, new: bool = True) -> None:
        """Unless the recording is ``new``, each stream's first stacks are named as stale."""
        if not isinstance(survey, Survey | Settings):
            raise CsemrtError("a Processor takes a survey: read one with load_survey")
        settings = self.settings = survey.settings if isinstance(survey, Survey) else survey
        lines = survey.lines if isinstance(survey, Survey) else None
        self.navigator = Navigator(settings.transmitter.stream.name, settings.sites, lines, live)
        self.engine = Engine(settings, live, new, self._too_near)
        self._stacked_until_ns = BEFORE_ALL
        self._stale: list[StaleSpan] = []

    def push(self, record: Block | Fix) -> None:
        """Take a block of samples, or a fix, of a station in the survey."""
        if not isinstance(record, Block | Fix):
            raise CsemrtError(f"push takes a Block or a Fix, not {type(record).__name__}")
        if record.station not in (self.navigator.transmitter, *self.settings.by_name):
            raise CsemrtError(f"the survey has no station {record.station!r}")
        if isinstance(record, Fix):
            self._stale += self.add_fixes([checked_fix(record)], self._stacked_until_ns)
            return
        block, source = checked_block(record), self.settings.transmitter.stream
        own = (s for s in (source, *self.settings.receivers) if s.name == block.station)
        if set(names := [c.name for s in own for c in s.channels]).isdisjoint(block.channels):
            raise CsemrtError(
                f"{block.station} has no channel {block.channels[0]!r}: it has {', '.join(names)}"
            )
        if not self.engine.push(block):
            raise CsemrtError(
                f"{record.station}: {record.rate_hz:g} Hz is too low or too high a rate for the "
                "waveform's period"
            )

    def advance(self, most_windows: float = math.inf) -> Results:
        """Do all the work that the data allow, or only about so many windows' worth."""
        return self._finished(self.engine.advance(most_windows))

    def finish(self) -> Results:
        """Close every open stack, as far as its samples go."""
        return self._finished(self.engine.finish())

    def add_fixes(self, fixes: Sequence[Fix], stacked_until_ns: int) -> list[StaleSpan]:
        """Take fixes. Returns what they make stale, of the stacks that end by a time."""
        navigator, settings = self.navigator, self.settings
        fixes = [on_map(settings.crs, fix) for fix in fixes]
        near_before = self._ranges_at_stake(fixes, stacked_until_ns)
        # A time-domain response depends on the fixes throughout its stack, not only at the centre.
        lead_ns = settings.stack_ns if settings.bandwidth_hz else settings.stack_ns // 2
        stale = []
        for fix in fixes:
            if (span := navigator.add(fix)) and span[0] <= stacked_until_ns:
                station = None if fix.station == navigator.transmitter else fix.station
                end_ns = min(span[1], fix.t_ns + REACH_NS) + 1
                stale.append(StaleSpan(station, span[0] - lead_ns, end_ns, "geometry"))
        for (start_ns, end_ns), near in near_before.items():
            if near != self._too_near(start_ns):
                stale.append(StaleSpan(None, start_ns, end_ns))
                self._forget_ranges()
        return merged(stale)

    def inherit_fixes(self, other: "Processor") -> None:
        """Take over the fixes that another processor holds."""
        tracks, sites = other.navigator.tracks, self.navigator.sites
        self.navigator.tracks = {name: track for name, track in tracks.items() if name in sites}
        self._forget_ranges()

    def _forget_ranges(self) -> None:
        for sync in self.engine.reference_syncs:
            sync.subtractor.forget_selections()

    def _too_near(self, t_ns: int) -> set[str]:
        """The MT references that are within ``least_range_m`` of the antenna."""
        mt = self.settings.mt
        if mt is None or mt.least_range_m is None:
            return set()
        return self.navigator.nearer_than(mt.least_range_m, mt.stations, t_ns)

    def _ranges_at_stake(
        self, fixes: Sequence[Fix], until_ns: int
    ) -> dict[tuple[int, int], set[str] | None]:
        """`_too_near` for each stack that these fixes may change it for; None if not known."""
        mt, navigator = self.settings.mt, self.navigator
        if mt is None or mt.least_range_m is None:
            return {}
        stations, spans = (navigator.transmitter, *mt.stations), []
        for fix in fixes:
            if fix.station in stations and fix.t_ns < until_ns:
                track = navigator.tracks.get(fix.station)
                next_ns = (track.around(fix.t_ns)[1] if track else None) or until_ns
                if fix.station == navigator.transmitter:
                    next_ns = min(next_ns, fix.t_ns + MAX_GAP_NS + 1)
                spans.append(StaleSpan(None, fix.t_ns, min(next_ns, until_ns)))
        found: dict[tuple[int, int], set[str] | None] = {}
        for _, start_ns, end_ns, _ in merged(spans):
            times = stack_times(self.settings, start_ns, end_ns)
            for first_ns, last_ns in islice(times, _MOST_RANGE_CHECKS):
                if first_ns >= start_ns:
                    is_known = navigator.remembers(stations, first_ns)
                    found[first_ns, last_ns] = self._too_near(first_ns) if is_known else None
            if rest := next(times, None):
                found[rest[0], end_ns] = None
        return found

    def _finished(self, output: EngineOutput) -> Results:
        stale, self._stale = [*self._stale, *(StaleSpan(*span) for span in output.stale)], []
        for stack in output.stacks:
            self._stacked_until_ns = max(self._stacked_until_ns, stack.end_ns)
        # A running stack that spans a closed one is the same object, and is finished once.
        parts = output.stacks, output.running, output.amended
        distinct = list(dict.fromkeys(chain(*parts)))
        try:
            done = dict(zip(distinct, apply_steps(distinct, self.navigator), strict=True))
        except Exception as error:
            raise StepError(Results(*parts, stale)) from error
        stacks, running, amended = ([done[stack] for stack in part] for part in parts)
        return Results(stacks, running, amended, stale)


def stack_all(processor: Processor, blocks: Iterable[Block]) -> Iterator[Stack]:
    """The stacks of a whole recording, whose blocks are in order of true time."""
    shortest_s = min(epoch.period_s for epoch in processor.settings.epochs)
    samples, since_ns = 0, None
    for block in blocks:
        since_ns = block.t0_ns if since_ns is None else since_ns
        overdue = block.t0_ns - since_ns > _PERIODS_PER_ADVANCE * shortest_s * 1e9
        if overdue or samples > _SAMPLES_PER_ADVANCE:
            yield from processor.advance().stacks
            samples, since_ns = 0, block.t0_ns
        processor.engine.push(block)
        samples += block.data.size
    yield from processor.finish().stacks
