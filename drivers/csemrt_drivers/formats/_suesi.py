"""Reads the log of Scripps's SUESI transmitter: current readings, timing tables and snapshots.

The log has no times, only a counter of seconds that starts again whenever the clock is
synchronised. The operator's note of one counter value and its time dates each synchronised span.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block
from csemrt._core.utc import NS
from csemrt._tables.text import open_text
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_drivers.formats._recording import Recording, SampleTimes

_CLOCK_HZ = 400
_SNAPSHOT_HZ = 900
_LONGEST_STEP_S = 12  # status comes every 3 to 10 s: any longer and the log has a gap
_GAINED = re.compile("gps sync ok|clock: external|sync successful", re.IGNORECASE)
_LOST = re.compile(
    r"-- reset\b|not synced|system resetting|\bcsync\b|switching to internal clock", re.IGNORECASE
)
_DIRT = re.compile(r"\x1b\[[\d;]*[A-Za-z]|[^ -~\t]")  # a terminal's colours, and line noise
_INTEGERS = re.compile(r"(\s*[-+]?\d+)+")


@dataclass(slots=True)
class SyncedSpan:
    """The readings while the clock stayed synchronised. ``tables`` are by counter."""

    line: int
    counters_s: list[int] = field(default_factory=list)
    currents_a: list[float] = field(default_factory=list)
    tables: list[tuple[int, SwitchTable]] = field(default_factory=list)


@dataclass(slots=True)
class SuesiSnapshot:
    """The output's waveform for a few seconds, in counts, from an unknown point of the period."""

    table: SwitchTable | None
    rate_hz: float = _SNAPSHOT_HZ
    counts: list[int] = field(default_factory=list)


def looks_like_suesi(head: bytes) -> bool:
    head = head.replace(b"\0", b"")
    return all(re.search(rb"(?:^|[\r\n])\s*%b=\s*-?\d" % key, head) for key in (b"S", b"O"))


class SuesiLog:
    """A whole log, parsed. Weeks of readings take a few tens of megabytes."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.spans: list[SyncedSpan] = []
        self.snapshots: list[SuesiSnapshot] = []
        self._synced = False
        self._counter_s: int | None = None  # of the status group being read, until it is used
        self._table: SwitchTable | None = None
        self._snapshot_follows = False
        self._unsynced = self._unreadable = 0
        with open_text(recording.path) as text:
            for number, raw in enumerate(text, 1):
                if raw.endswith("\n") or len(raw.split()) > 3 or not raw.startswith(("S=", "O=")):
                    self._take(number, _DIRT.sub("", raw.replace("\xa0", " ")).strip())
                else:
                    recording.note(f"truncated: line {number} is cut short, left out")
        self.spans = [span for span in self.spans if self._drop_miscounts(span)]
        self.snapshots = [snapshot for snapshot in self.snapshots if snapshot.counts]
        if not self.spans:
            raise recording.error(
                "it has no reading from a synchronised clock: if the log began after the sync, "
                "put the line '-- sync successful' at its top"
            )
        if self._unsynced:
            recording.note(f"readings left out while the clock was not synced: {self._unsynced}")
        if self._unreadable:
            recording.note(f"readings left out, garbled or with no counter: {self._unreadable}")

    def _take(self, number: int, line: str) -> None:
        if len(line) < 2 and not line.isdigit():
            return
        follows, self._snapshot_follows = self._snapshot_follows, line.startswith("#|")
        if line.startswith("#") or follows:
            self._take_counts(line.lstrip("#|"))
        elif line.startswith("S="):
            self._counter_s = int(line[2:]) if re.fullmatch(r"\s*\d{1,9}", line[2:]) else None
        elif line.startswith("O="):
            self._take_reading(line[2:])
        elif line.lower().startswith(("-- ", "!- ", "csync")):
            self._take_event(number, line)

    def _take_reading(self, text: str) -> None:
        counter_s, self._counter_s = self._counter_s, None
        if not self._synced:
            self._unsynced += 1
        elif counter_s is None or not re.fullmatch(r"(\s+-?\d+(\.\d*)?){3,4}", f" {text}"):
            self._unreadable += 1
        else:
            span = self.spans[-1]
            span.counters_s.append(counter_s)
            span.currents_a.append(float(text.split()[0]))
            if self._table and (not span.tables or span.tables[-1][1] != self._table):
                span.tables.append((counter_s, self._table))

    def _take_counts(self, text: str) -> None:
        if self.snapshots and _INTEGERS.fullmatch(text):
            self.snapshots[-1].counts += map(int, text.split())

    def _take_event(self, number: int, line: str) -> None:
        lower = line.lower()
        if _LOST.search(line):
            self._synced = False
        elif _GAINED.search(line) and not self._synced:
            self._synced, self._counter_s = True, None
            self.spans.append(SyncedSpan(number))
        elif "transmitter timing:" in lower:
            try:
                runs = line.partition(":")[2].upper().partition("E")[0]
                self._table = switch_table(runs, clock_hz=_CLOCK_HZ)
            except CsemrtError as error:
                self.recording.note(f"line {number}: the timing table is garbled ({error})")
                self._table = None
        elif lower.startswith(("-- starting snap", "-- snap completed")):
            if not self.snapshots or self.snapshots[-1].counts:
                self.snapshots.append(SuesiSnapshot(self._table))
            if rate := re.search(r"(?:samples/sec|rate)=\s*([1-9]\d*)", lower):
                self.snapshots[-1].rate_hz = int(rate[1])
            self._take_counts(line.partition("#")[2])

    def _drop_miscounts(self, span: SyncedSpan) -> bool:
        """Drop counters that are out of order with both sides, as swapped digits make them."""
        counters = span.counters_s
        kept: list[int] = []
        for at, counter in enumerate(counters):
            before = counters[kept[-1]] if kept else -1
            after = counters[at + 1 : at + 4]
            if (
                counter > before
                and sum(before < later < counter for later in after) <= len(after) / 2
            ):
                kept.append(at)
            elif (
                counter <= before
                and len(after) == 3
                and counter < min(after) <= max(after) < before
            ):
                raise self.recording.error(
                    f"its counter falls from {before} to {counter} with no loss of sync: "
                    "split the log there, and import each part with its own --sync"
                )
        self._unreadable += len(counters) - len(kept)
        span.counters_s = [counters[at] for at in kept]
        span.currents_a = [span.currents_a[at] for at in kept]
        return bool(kept)

    def zeros_ns(self, syncs: Sequence[tuple[int, int] | None]) -> list[tuple[SyncedSpan, int]]:
        """Each dated span, and when its counter was zero. ``syncs`` are (counter, time)."""
        if len(syncs) != len(self.spans):
            spans = "; ".join(
                f"S={span.counters_s[0]} to {span.counters_s[-1]} after line {span.line}"
                for span in self.spans
            )
            raise self.recording.error(
                f"give one --sync COUNTER=TIME, or --sync skip, for each synced span ({spans})"
            )
        pairs = zip(self.spans, syncs, strict=True)
        return [(span, sync[1] - sync[0] * NS) for span, sync in pairs if sync]


def reading_blocks(recording: Recording, span: SyncedSpan, zero_ns: int) -> Iterator[Block]:
    """The current in amperes, once a second, each reading held until the next."""
    counters, currents = np.array(span.counters_s), np.array(span.currents_a)
    gaps = np.flatnonzero(np.diff(counters) > _LONGEST_STEP_S) + 1
    for start, end in pairwise([0, *gaps, len(counters)]):
        held_s = np.diff(counters[start:end], append=counters[end - 1] + 1)
        data = np.repeat(currents[start:end], held_s)[:, None]
        grid = SampleTimes(zero_ns, 1.0)
        yield from grid.blocks(recording.station, recording.channels, int(counters[start]), data)


def median_snapshot(
    snapshots: Sequence[SuesiSnapshot], table: SwitchTable
) -> tuple[Real, Real] | None:
    """One period's times and current, with plateaus of ±1, from the snapshots of this table.

    A snapshot has no time, so each is slid to where it best matches the table. A delay common to
    all harmonics is thereby lost: it is the transmitter's ``lag_s``.
    """
    periods: list[Real] = []
    for snapshot in snapshots:
        samples = round(table.period_s * snapshot.rate_hz)
        if snapshot.table in (table, None) and len(snapshot.counts) >= samples:
            counts = np.array(snapshot.counts[: len(snapshot.counts) // samples * samples], float)
            period = counts.reshape(-1, samples).mean(axis=0)
            if np.ptp(period) and (not periods or samples == len(periods[0])):
                periods.append(_aligned(period, table))
    if not periods:
        return None
    return np.arange(len(periods[0])) * table.period_s / len(periods[0]), np.median(periods, axis=0)


def _aligned(period: Real, table: SwitchTable) -> Real:
    fine = 64  # steps to a sample, in the search for the best shift
    spectrum = np.fft.rfft(period)
    harmonics = np.arange(len(spectrum))
    ideal = np.r_[0, table.spectrum(harmonics[1:])]
    match = np.fft.irfft(spectrum * ideal.conj(), fine * len(period))
    shift = np.argmax(match) / len(match)
    spectrum[0] = 0
    moved = np.fft.irfft(spectrum * np.exp(2j * np.pi * harmonics * shift), len(period))
    levels = table.level_at(np.arange(len(period)) * table.period_s / len(period))
    varying = levels != table.mean
    plateau = float(np.median(moved[varying] / (levels[varying] - table.mean)))
    return moved / plateau + table.mean
