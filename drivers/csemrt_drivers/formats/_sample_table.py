"""Reads samples from CSV or plain text, with a time column or with a start and a rate."""

import math
import re
import warnings
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from csemrt._core.arrays import Index, Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block
from csemrt._core.utc import NS, iso
from csemrt._tables.header import SPACES, fold
from csemrt._tables.table import Row, Table, open_table
from csemrt._tables.times import TIME_TITLES, count_unit_ns
from csemrt_drivers.formats._recording import ORDER_ADVICE, SKIP, Recording, SampleTimes
from csemrt_drivers.formats._stamps import StampClock, parse_stamps

_CHUNK_CHARACTERS = 4 << 20
_TIME = "time"
_GROUPED_BY_POINTS = re.compile(r"\.(?<!:\d\d\.)\d{3}(?!\d)")
_UNITS_NS = {"s": NS, "ms": 10**6, "us": 1000, "μs": 1000, "ns": 1, "min": 60 * NS}


def read_sample_table(recording: Recording) -> Iterator[Block]:
    """Yield the file's samples as doubles. An empty cell becomes NaN."""
    columns = {_TIME: TIME_TITLES, "date": ()} | dict.fromkeys(recording.channels, ())
    unnamed = [f"({i})" if name == SKIP else name for i, name in enumerate(recording.layout)]
    if not unnamed and len(recording.channels) == 1:
        unnamed = list(recording.channels)
    with open_table(
        recording.path,
        columns,
        titles=recording.titles,
        unnamed=unnamed,
        header_advice="name them with --channels, as in Ex,Ey or Ex=ch1,Ey=ch2",
        order=recording.order,
        order_advice=ORDER_ADVICE,
    ) as table:
        listed = {name: i for i, name in enumerate(recording.layout) if name in recording.channels}
        found = {name: i for name, i in table.header.index.items() if name in recording.channels}
        if recording.layout and listed != found:
            raise recording.error(
                f"its header ({', '.join(table.header.titles)}) contradicts --channels: "
                "leave that out, or give pairs, as in Ex=TITLE"
            )
        yield from _SampleReader(recording, table).blocks()


class _SampleReader:
    """Turns the rows of an open table into blocks."""

    def __init__(self, recording: Recording, table: Table) -> None:
        self.recording, self.table = recording, table
        self.channels = tuple(name for name in recording.channels if name in table.columns)
        if not self.channels:
            raise recording.error(
                f"none of its columns ({', '.join(table.others)}) is a channel of "
                f"{recording.station} ({', '.join(recording.channels)}): "
                f"pair them with --channels, as in {recording.channels[0]}=TITLE"
            )
        if not table.sample:
            raise recording.error("it has a header but no samples")
        if absent := [name for name in recording.channels if name not in self.channels]:
            others = f" (it also has {', '.join(table.others)})" if table.others else ""
            recording.note(f"no column for {', '.join(absent)}{others}")
        self.time = next((name for name in (_TIME, "date") if name in table.columns), None)
        # A numeric time column counts `unit_ns` from `origin_ns`; a unit of None means dates.
        self.unit_ns: int | None = None
        self.origin_ns = 0
        self._choose_clock()

    def _choose_clock(self) -> None:
        start_ns, rate_hz = self.recording.start_ns, self.recording.rate_hz
        if self.time is None:
            if start_ns is None or rate_hz is None:
                raise self.recording.error("it has no time column: give --start and --rate")
            return
        try:
            first, second = (row.number(self.time) for row in (self.table.sample * 2)[:2])
        except CsemrtError:
            first = second = math.nan
        # Spreadsheets count days from 1900, in steps far below those of a count of seconds.
        serial = 30_000 <= first < 80_000 and second - first < 5e-5
        named = self._named_unit_ns(self.time)
        if first * (named or NS) < 1e17 and not serial:
            if start_ns is None:
                raise self.recording.error(f"its times count from {first:g}: give --start")
            self.unit_ns = named or NS
            self.origin_ns = start_ns - round(Decimal(repr(first)) * self.unit_ns)
            if rate_hz is not None and second - first == 1 and not named:
                self.unit_ns, self.time = None, None  # the column only numbers the rows
        elif start_ns is not None:
            if rate_hz is None:
                raise self.recording.error(
                    "it has its own times: leave out --start, or add --rate to replace them"
                )
            self.recording.note("--start and --rate replace its times, so a gap would go unseen")
            self.time = None
        elif math.isfinite(first):
            self.unit_ns = count_unit_ns(first)

    def _named_unit_ns(self, column: str) -> int | None:
        title = self.table.header.titles[self.table.header.index[column]]
        last_word = re.split(r"[_ ]", title)[-1]
        return _UNITS_NS.get(fold(self.table.units[column] or last_word))

    def blocks(self) -> Iterator[Block]:
        recording, dejitter, count, missing = self.recording, None, 0, 0
        for first, lines in self.table.chunks(_CHUNK_CHARACTERS, recording.note):
            try:
                t_ns, data = self._parse_plain(lines)
            except (ValueError, OverflowError, Warning):
                t_ns, data = self._parse_any(first, lines)
            if not len(data):
                continue
            data[np.isinf(data)] = np.nan
            missing += int(np.isnan(data).sum())
            if self.time is None:
                assert recording.start_ns is not None and recording.rate_hz is not None
                grid = SampleTimes(recording.start_ns, recording.rate_hz)
                yield from grid.blocks(recording.station, self.channels, count, data)
            else:
                dejitter = dejitter or StampClock(recording, t_ns)
                yield from dejitter.blocks(t_ns, self.channels, data)
            count += len(data)
            recording.reached(self.table.bytes_read)
        if missing:
            recording.note(f"samples that are empty or not finite, and kept as gaps: {missing}")
        if dejitter and dejitter.first_jump_ns is not None:
            at = iso(dejitter.first_jump_ns)
            recording.note(f"jumps in its times: {dejitter.jumps}, the first to {at}")

    def _parse_plain(self, lines: list[str]) -> tuple[Index, Real]:
        """Parse with NumPy's compiled reader, which raises at anything out of the ordinary."""
        header, marks = self.table.header, {self.table.decimal[name] for name in self.channels}
        if marks == {","} and header.delimiter != ",":
            text = "".join(lines)
            if _GROUPED_BY_POINTS.search(text):
                raise ValueError("a point may mark thousands")
            lines = text.replace(",", ".").splitlines()
        elif marks != {"."}:
            raise ValueError("the decimal mark is in doubt")
        if header.delimiter == SPACES:
            lines = header.join_stamps("\n".join(lines)).split("\n")
        elif len(self.table.sample[0].cells) > len(header.titles):  # rows end in a delimiter
            lines = [line.rstrip().removesuffix(header.delimiter) for line in lines]
        kinds = ["S1"] * len(header.titles)
        for name, place in header.index.items():
            kinds[place] = "f8" if name in self.channels else "S48"
        with warnings.catch_warnings(action="error"):
            cells = np.loadtxt(
                lines,
                dtype=[(str(place), kind) for place, kind in enumerate(kinds)],
                delimiter=None if header.delimiter == SPACES else header.delimiter,
                comments=None,
                quotechar='"',
                ndmin=1,
            )
        column = {name: cells[str(place)] for name, place in header.index.items()}
        data = np.column_stack([column[name] for name in self.channels])
        if self.time is None:
            return np.empty(0, np.int64), data
        stamps = column[self.time]
        if self.unit_ns is not None:
            counts = stamps.astype(np.longdouble) * self.unit_ns
            if not (np.abs(counts) < 7e18).all():
                raise ValueError("not a time")
            return np.rint(counts).astype(np.int64) + self.origin_ns, data
        if self.time != "date" and "date" in column and re.match(rb"\s*\d\d?:", stamps[0]):
            stamps = np.strings.add(np.strings.add(column["date"], b" "), stamps)
        return parse_stamps(stamps, self.table.order, self.table.zones_min[self.time]), data

    def _parse_any(self, first: int, lines: list[str]) -> tuple[Index, Real]:
        times, values = [], []
        needed = 1 + max(self.table.header.index[name] for name in self.channels)
        for row in self.table.rows(lines, first):
            if len(row.cells) < needed:
                raise row.error(f"{len(row.cells)} cells, where the header has {needed} or more")
            values.append([row.number_or_nan(name) for name in self.channels])
            if self.time:
                times.append(self._time_ns(row, self.time))
        return np.array(times, np.int64), np.array(values, np.float64)

    def _time_ns(self, row: Row, column: str) -> int:
        if self.unit_ns is None or not self.origin_ns:
            return row.time_ns(column)
        since_ns = round(Decimal(repr(row.number(column))) * self.unit_ns)
        if abs(since_ns) > 1e18:
            raise row.bad_cell(column, "is too far from the start")
        return self.origin_ns + since_ns
