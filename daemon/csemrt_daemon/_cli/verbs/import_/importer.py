"""Puts recordings and navigation into the store, less what it already holds.

A recovered file usually overlaps what came live, with the same samples rounded another way. Stored
twice, they would be two versions in conflict. So only what is missing goes in.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Mask, Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Span, index_at, part_of
from csemrt._core.utc import NS, iso
from csemrt._engine.epoch import FEWEST_SAMPLES_PER_PERIOD, MOST_SAMPLES_PER_PERIOD
from csemrt._engine.timing import Dejitter
from csemrt._processing.stored import stale_after_import
from csemrt._store.raw import RawEntry
from csemrt._store.results import Withdrawal
from csemrt._store.staging import Staging
from csemrt._survey.load import Survey
from csemrt._wire.inbound import HIGHEST_RATE_HZ, LATEST_NS, LOWEST_RATE_HZ, decode_fix, encode_fix
from csemrt_daemon._cli.selection import streams
from csemrt_drivers.formats._recording import Recording

# Judgements. Two copies of a recording differ by rounding, to four digits at the worst. Another
# station's samples, or the same ones at another time, differ by about as much as they vary.
_OF_SPREAD, _OF_SIZE = 1e-2, 1e-5

_FIXES_AT_ONCE = 20_000
_BREAK_NS = 600 * NS  # a table says nothing of a longer pause, such as a turn between lines


class Overlap(NamedTuple):
    """How a block overlaps the stored samples.

    ``held`` is [sample, channel]. ``differs`` is a channel and a time at which it disagrees.
    """

    held: Mask
    differs: tuple[str, int] | None


def compare(block: Block, stored: Iterable[Block]) -> Overlap:
    """Compare a block with stored ones. Samples at another rate cover their span, and differ."""
    old = np.full(block.data.shape, np.nan)
    covered = np.zeros(block.data.shape, bool)
    for other in stored:
        names = [name for name in block.channels if name in other.channels]
        ours = [block.channels.index(name) for name in names]
        if abs(other.rate_hz / block.rate_hz - 1) > 1e-6:
            covered[index_at(block, other.t0_ns) : index_at(block, other.end_ns), ours] = True
            continue
        shift = round((other.t0_ns - block.t0_ns) * block.rate_hz / NS)
        first, stop = max(shift, 0), min(shift + len(other.data), len(block.data))
        if first < stop:
            theirs = [other.channels.index(name) for name in names]
            values = other.data[first - shift : stop - shift, theirs]
            old[first:stop, ours] = np.where(np.isnan(values), old[first:stop, ours], values)
    known = ~np.isnan(old)
    for column, name in enumerate(block.channels):
        wrong = covered[:, column] & ~known[:, column]
        wrong |= _disagree(block.data[:, column].astype(float), old[:, column])
        if wrong.any():
            t_ns = block.t0_ns + round(int(np.argmax(wrong)) * NS / block.rate_hz)
            return Overlap(known | covered, (name, t_ns))
    return Overlap(known, None)


def _disagree(new: Real, old: Real) -> Mask:
    finite = new[np.isfinite(new)]
    if not len(finite):
        return np.zeros(len(new), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = _OF_SPREAD * finite.std() + _OF_SIZE * np.abs(new)
        return np.asarray(np.abs(new - old) > allowed)


def missing_parts(block: Block, held: Mask) -> Iterator[Block]:
    """What is not held, cut wherever the set of wanted channels changes."""
    wanted = ~held & ~np.isnan(block.data)
    if not wanted.any():
        return
    changes = np.flatnonzero((held[1:] != held[:-1]).any(axis=1)) + 1
    for first, stop in pairwise([0, *changes.tolist(), len(held)]):
        if wanted[first:stop].any():
            part, columns = part_of(block, first, stop), np.flatnonzero(~held[first])
            names = tuple(block.channels[column] for column in columns)
            yield replace(part, channels=names, data=np.ascontiguousarray(part.data[:, columns]))


@dataclass(slots=True)
class ImportSummary:
    """What a file held of one station. Counts are of fixes, or of every channel's samples."""

    file: Path
    station: str
    format: str
    channels: list[str] = field(default_factory=list)
    rate_hz: float | None = None
    start_ns: int = LATEST_NS
    end_ns: int = 0
    new: int = 0
    already_stored: int = 0

    def widen(self, start_ns: int, end_ns: int) -> None:
        self.start_ns, self.end_ns = min(self.start_ns, start_ns), max(self.end_ns, end_ns)


@dataclass(frozen=True, slots=True)
class Importer:
    """Stages the samples and fixes that the store lacks.

    A file that disagrees with the store is an error, unless one of the two flags settles it.
    """

    survey: Survey
    staged: Staging
    keep_stored: bool = False
    replace_navigation: bool = False

    def take_blocks(
        self, recording: Recording, kind: str, blocks: Iterable[Block]
    ) -> ImportSummary:
        outcome = ImportSummary(recording.path, recording.station, kind)
        dejitters: dict[tuple[str, ...], Dejitter] = {}
        warned = False
        for sent in blocks:
            _check_block(recording, sent)
            block = dejitters.setdefault(sent.channels, Dejitter()).place(sent)
            outcome.widen(block.t0_ns, block.end_ns)
            outcome.rate_hz = outcome.rate_hz or block.rate_hz
            outcome.channels += [name for name in block.channels if name not in outcome.channels]
            stored = list(self.staged.blocks(block.station, block.t0_ns, block.end_ns))
            held, differs = compare(block, stored) if stored else (np.zeros(0, bool), None)
            if differs and not warned:
                self._differs(recording, *differs)
                warned = True
            parts = list(missing_parts(block, held)) if held.any() else [block]
            for part in parts:
                if count := part.data.size - int(np.isnan(part.data).sum()):
                    self.staged.add(RawEntry(part, sent if part is block else part))
                    outcome.new += count
            outcome.already_stored += int(held.sum())
        if not outcome.new + outcome.already_stored:
            raise recording.error("it holds no samples")
        self.staged.end_recording()
        return self._queued_for_revision(outcome)

    def _differs(self, recording: Recording, channel: str, t_ns: int) -> None:
        what = f"{recording.station} {channel} already has other samples at {iso(t_ns)}"
        if not self.keep_stored:
            raise recording.error(
                f"{what}: check --station, --channels and --start, "
                "or give --keep-stored to add only what is missing"
            )
        recording.note(f"{what}, which are kept")

    def take_fixes(self, recording: Recording, kind: str, fixes: Iterable[Fix]) -> ImportSummary:
        outcome = ImportSummary(recording.path, recording.station, kind)
        replaced = 0
        for run in _runs(recording, fixes, self.survey.file.survey.crs):
            start_ns, end_ns = run[0].t_ns, run[-1].t_ns + 1
            if 0 < start_ns - outcome.end_ns <= _BREAK_NS:  # it carries on from the last run
                start_ns = outcome.end_ns + 1
            outcome.widen(start_ns, end_ns - 1)
            stored = set(self.staged.store.fixes(recording.station, start_ns, end_ns))
            outcome.already_stored += len(stored.intersection(run))
            # Two navigations in turn would make a zigzag, so a span has one or the other.
            others = sorted(stored.difference(run), key=lambda fix: fix.t_ns)
            if others and not (self.keep_stored or self.replace_navigation):
                raise recording.error(
                    f"{recording.station} already has other navigation at {iso(others[0].t_ns)}: "
                    "give --replace-navigation, or --keep-stored to add only what is missing"
                )
            if others and self.replace_navigation:
                replaced += len(others)
                for fix in others:
                    self.staged.add_result(Withdrawal(fix))
            elif others:
                run = _in_gaps(run, others)
            for fix in run:
                if fix not in stored:
                    self.staged.add_result(fix)
                    outcome.new += 1
        if replaced:
            recording.note(f"it replaces {replaced} stored fixes of {recording.station}")
        return self._queued_for_revision(outcome, replaced)

    def _queued_for_revision(self, outcome: ImportSummary, replaced: int = 0) -> ImportSummary:
        """Queue the affected stacks. A running daemon, or the next, revises and publishes them."""
        if outcome.new or replaced:
            span = Span(outcome.station, outcome.start_ns, outcome.end_ns)
            for stale in stale_after_import(self.survey.settings, span, outcome.rate_hz is None):
                self.staged.add_result(stale)
        return outcome

    def warnings_for(self, outcomes: Sequence[ImportSummary]) -> Iterator[str]:
        """What will keep imported samples from being stacked, though they are stored."""
        source, period_s = self.survey.settings.transmitter, self.survey.file.transmitter.period_s
        towed = self.staged.extents(source.stream.name)
        for each in outcomes:
            if each.rate_hz is None or each.station == source.stream.name:
                continue
            if not FEWEST_SAMPLES_PER_PERIOD <= each.rate_hz * period_s <= MOST_SAMPLES_PER_PERIOD:
                yield f"{each.file}: {each.rate_hz:g} Hz is not stacked at a {period_s:g} s period"
            clock = streams(self.survey.settings)[each.station].clock
            start_ns, end_ns = (
                source.stream.clock.instrument_ns(clock.true_ns(t_ns))
                for t_ns in (each.start_ns, each.end_ns)
            )
            if towed and not any(e.start_ns < end_ns and e.end_ns > start_ns for e in towed):
                yield (
                    f"{each.file}: the store has no current of {source.stream.name} for its times, "
                    f"from {iso(each.start_ns)}: check its dates and their time zone"
                )


def _check_block(recording: Recording, block: Block) -> None:
    if not LOWEST_RATE_HZ <= block.rate_hz <= HIGHEST_RATE_HZ:
        raise recording.error(
            f"its rate, {block.rate_hz:g} Hz, is not within {LOWEST_RATE_HZ:g} to "
            f"{HIGHEST_RATE_HZ:g} Hz"
        )
    if not 0 <= block.t0_ns < LATEST_NS:
        raise recording.error("its times are not between 1970 and 2200")


def _runs(recording: Recording, fixes: Iterable[Fix], crs: str | None) -> Iterator[list[Fix]]:
    """Fixes as they will be stored, in order of time, cut at long pauses and now and then."""
    fixes = iter(fixes)
    while batch := list(islice(fixes, _FIXES_AT_ONCE)):
        if batch[0].east_m is None and crs is None:
            raise recording.error('latitudes need a map: add crs = "EPSG:..." to [survey]')
        run: list[Fix] = []
        for given in sorted(batch, key=lambda fix: fix.t_ns):
            try:
                fix = decode_fix(encode_fix(given))
            except CsemrtError as error:
                raise recording.error(f"the fix at {iso(given.t_ns)}: {error}") from None
            if run and fix.t_ns == run[-1].t_ns:
                if fix != run[-1]:
                    raise recording.error(
                        f"it has two positions of {fix.station} at {iso(fix.t_ns)}: "
                        "were the seconds lost in saving it, or is a station column missing?"
                    )
                continue
            if run and fix.t_ns - run[-1].t_ns > _BREAK_NS:
                yield run
                run = []
            run.append(fix)
        yield run


def _in_gaps(run: list[Fix], stored: list[Fix]) -> list[Fix]:
    """The fixes that are further from any stored one than either kind's usual step."""
    new_ns, old_ns = (np.array([fix.t_ns for fix in fixes]) for fixes in (run, stored))
    step_ns = max(np.median(np.diff(t_ns)) if len(t_ns) > 1 else 0 for t_ns in (new_ns, old_ns))
    before = np.searchsorted(old_ns, new_ns - int(step_ns), "left")
    after = np.searchsorted(old_ns, new_ns + int(step_ns), "right")
    return [fix for fix, alone in zip(run, before == after, strict=True) if alone]
