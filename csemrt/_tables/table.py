"""Reads a table as people save it, a row at a time.

The delimiter, the decimal mark and the order of day and month are found from the file. Titles,
comments, blank rows, a row of units and a row of totals are passed over. What cannot be read, or
could be read in two ways, raises a `CsemrtError` that names the line, the cell and the fix.
"""

import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, cast

from csemrt._core.errors import CsemrtError
from csemrt._tables.header import (
    COMPARED_LINES,
    Columns,
    Header,
    assume_header,
    ends_early,
    find_header,
    fold,
    is_cut_short,
    unit_in,
)
from csemrt._tables.numbers import decimal_marks, is_missing, parse_number
from csemrt._tables.text import open_text
from csemrt._tables.times import (
    AmbiguousDateError,
    DateOrder,
    date_order,
    parse_time,
    zone_in_title,
)

_HEAD_LINES = 400  # searched for the header, and for the spelling of numbers and dates
_LONGEST_LINE = 1 << 20
_COMMENTS = ("#", "%", "!", "//", "```")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_VALUE = re.compile(r"(?i)[-+−]?([.,]?\d|#|(nan|inf|n/?a|null)$)")
_THREE_PLACES = re.compile(r"[-+]?\d+([.,])\d{3}")
# How the unit that ends a column's name may be spelt in the file.
_UNITS = {
    "m": ("m", "metre", "metres", "meter", "meters"),
    "deg": ("°", "deg", "degree", "degrees", "dd"),
    "rad": ("rad", "radian", "radians"),
    "hz": ("hz", "hertz"),
    "s": ("s", "sec", "second", "seconds"),
    "ppm": ("ppm",),
}


def _spellings(column: str) -> tuple[str, ...]:
    stem, _, unit = column.rpartition("_")
    return _UNITS.get(unit, ()) if stem else ()


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a `Table`. A column that the table lacks reads as an empty cell."""

    table: "Table"
    line: int
    cells: Sequence[str]

    def text(self, column: str) -> str:
        place = self.table.header.index.get(column, len(self.cells))
        return self.cells[place] if place < len(self.cells) else ""

    def number_or_nan(self, column: str) -> float:
        """Any floating-point value; NaN if the cell is empty."""
        text = self.text(column)
        for unit in _spellings(column):
            if text.casefold().endswith(unit) and not text[: -len(unit)][-1:].isalpha():
                text = text[: -len(unit)]
        try:
            return parse_number(text, self.table.decimal.get(column))
        except ValueError as error:
            raise self.bad_cell(column, str(error)) from None

    def number(self, column: str) -> float:
        """A finite number."""
        value = self.number_or_nan(column)
        if not math.isfinite(value):
            raise self.bad_cell(column, "must be a finite number")
        return value

    def optional_number(self, column: str) -> float | None:
        """A finite number, or None if the cell is empty."""
        return None if math.isnan(self.number_or_nan(column)) else self.number(column)

    def time_ns(self, column: str) -> int:
        """A time. If the table has a column ``date``, a bare time of day is joined to it."""
        text = self.text(column)
        if re.match(r"\d\d?:", text):
            text = f"{self.text('date')} {text}"
        try:
            return parse_time(text, self.table.order, self.table.zones_min.get(column, 0))
        except AmbiguousDateError as error:
            raise self.bad_cell(column, f"{error}: {self.table.order_advice}") from None
        except ValueError as error:
            raise self.bad_cell(column, str(error)) from None

    def bad_cell(self, column: str, reason: str) -> CsemrtError:
        return self.error(f"{column} {self.text(column)[:60]!r} {reason}")

    def error(self, message: str) -> CsemrtError:
        """An error to raise, that says where the row is."""
        return CsemrtError(f"{self.table.path}, line {self.line}: {message}")


class Table:
    """An open table, to be read once: iterate for `Row`s. Make one with `open_table`.

    ``columns`` are the wanted columns that it has, and ``others`` the titles of the rest.
    ``units`` holds what the header, or a row below it, gives as each column's unit, and
    ``zones_min`` the same read as a time zone.
    """

    def __init__(
        self,
        path: Path,
        text: io.TextIOWrapper,
        header: Header,
        head: list[str],
        order: DateOrder | None,
        order_advice: str,
    ) -> None:
        self.path, self.header, self.order_advice = path, header, order_advice
        self.columns = tuple(sorted(header.index, key=header.index.__getitem__))
        taken = set(header.index.values())
        self.others = tuple(t for i, t in enumerate(header.titles) if t and i not in taken)
        self.units = {name: unit_in(header.titles[i]) for name, i in header.index.items()}
        self._text, self._head, self._above = text, head[header.line :], header.line
        self._take_units_row()
        self.zones_min = {name: zone_in_title(unit) for name, unit in self.units.items()}
        self.sample = [Row(self, n, cells) for n, cells in self._cells(self._head, self._above + 1)]
        self.decimal = self._decimal_marks()
        self.order = order or date_order(row.text(c) for row in self.sample for c in self.columns)

    def __iter__(self) -> Iterator[Row]:
        return self.rows(chain(self._head, self._text), self.first_line)

    @property
    def first_line(self) -> int:
        return self._above + 1

    @property
    def bytes_read(self) -> int:
        return cast("BinaryIO", self._text.buffer).tell()

    def chunks(self, size: int, note: Callable[[str], None]) -> Iterator[tuple[int, list[str]]]:
        """Yield about ``size`` characters of raw lines at a time, after the first one's number.

        This is for recordings, which may be truncated: a line that is cut short is left out.
        """
        number, lines = self.first_line, self._head + self._text.readlines(size)
        recent: list[str] = []
        while lines:
            recent = (recent + lines[-COMPARED_LINES:])[-COMPARED_LINES:]
            if not lines[-1].endswith("\n"):
                last = number + len(lines) - 1
                if is_cut_short(self.header, recent):
                    note(f"truncated: line {last} is cut short, left out")
                    lines.pop()
                elif ends_early(self.header, recent):
                    note(f"line {last} has no line end and may be truncated, but is kept")
            yield number, lines
            number, lines = number + len(lines), self._text.readlines(size)

    def rows(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        """Make rows of raw lines, the first of which has the number ``first``."""
        width = len(self.header.titles)
        for number, cells in self._cells(lines, first):
            row = Row(self, number, cells)
            if any(cells[width:]):
                raise row.error(
                    f"{len(cells)} cells under {width} titles: quote any cell that holds the "
                    "delimiter, and separate numbers that have decimal commas with semicolons"
                )
            yield row

    def _cells(self, lines: Iterable[str], first: int) -> Iterator[tuple[int, list[str]]]:
        numbered = enumerate(lines, first)
        for number, line in numbered:
            if line.lstrip().startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(line):
                continue
            while line.count('"') % 2 and re.search(r'(^|[,;\t|])\s*"[^"]*$', line):
                _, more = next(numbered, (0, ""))  # a line break inside quotes
                if not more or len(line) > _LONGEST_LINE:
                    raise CsemrtError(f"{self.path}, line {number}: a quote is never closed")
                line += more
            cells = self.header.split(line.replace("\x1a", ""))
            if any(cells) and not self._is_not_data(cells):
                yield number, cells

    def _is_not_data(self, cells: list[str]) -> bool:
        """Whether it is a row of totals, a rule, or the header again where files were joined."""
        return (
            cells[0].casefold() in ("total", "totals", "sum")
            or tuple(cells) == self.header.titles
            or (cells[0].startswith(("---", "===")) and not fold("".join(cells)))
        )

    def _take_units_row(self) -> None:
        """Take the first row as units if it has no number where the second has one."""
        rows = list(islice(self._cells(self._head, 0), 2))
        if len(rows) == 2:
            (place, first), (_, second) = rows
            numeric = [i for i, cell in enumerate(second) if re.match(r"[-+−]?[.,]?\d", cell)]
            above = [first[i] for i in numeric if i < len(first)]
            if any(above) and not any(map(_VALUE.match, above)):
                for name, i in self.header.index.items():
                    if i < len(first) and not is_missing(first[i]):
                        self.units[name] = first[i].strip("()[] ")
                self._head, self._above = self._head[place + 1 :], self._above + place + 1
        for name, unit in self.units.items():
            if unit and (known := _spellings(name)) and unit.casefold() not in known:
                raise CsemrtError(
                    f"{self.path}: {name} is given in {unit!r}: "
                    f"convert it to {name.rpartition('_')[2]}"
                )

    def _decimal_marks(self) -> dict[str, str | None]:
        """Each column's mark: as its own numbers show, or else the table's, or the delimiter."""
        cells = {column: [row.text(column) for row in self.sample] for column in self.columns}
        shown = {column: decimal_marks(cells[column]) for column in self.columns}
        anywhere = set().union(*shown.values()) or self._likely_marks(cells.values())
        marks = {column: own or anywhere for column, own in shown.items()}
        return {column: min(m) if len(m) == 1 else None for column, m in marks.items()}

    def _likely_marks(self, columns: Iterable[list[str]]) -> set[str]:
        """The mark of a table whose numbers are all like ``12`` or ``1,234``, if it is clear."""
        marks = set()
        for cells in columns:
            own = {found[1] for cell in cells if (found := _THREE_PLACES.fullmatch(cell))}
            whole = any(re.fullmatch(r"-?[1-9]\d{1,2}", cell) for cell in cells)
            if own and whole and len(cells) > 3 and self.header.delimiter == ";":
                return set()  # 987 beside 1.234 may well be counts
            marks |= own
        return set() if "," in marks and self.header.delimiter != ";" else marks or {"."}


@contextmanager
def open_table(
    path: Path,
    columns: Columns,
    *,
    required: Sequence[str] = (),
    titles: Mapping[str, str] | None = None,
    unnamed: Sequence[str] = (),
    header_advice: str = "add one",
    order: DateOrder | None = None,
    order_advice: str = "write dates as 2026-03-01",
) -> Iterator[Table]:
    """Open a table that has some of ``columns``, and all of ``required``.

    ``titles`` are the user's names for the columns, and outrank their usual ones. ``unnamed`` names
    the columns of a table that has no header. The advice goes into errors: how to name the columns,
    and how to set ``order`` should the dates leave it open.
    """
    with open_text(path) as text:
        head = list(islice(iter(lambda: text.readline(_LONGEST_LINE), ""), _HEAD_LINES))
        if not any(line.strip() for line in head):
            raise CsemrtError(f"{path} is empty")
        header = find_header(head, columns, titles or {})
        if unnamed and (header is None or len(header.index) < min(2, len(unnamed))):
            header = assume_header(head, unnamed) or header
        if header is None:
            wanted = ", ".join(required or columns)
            raise CsemrtError(
                f"{path} has no header that names its columns ({wanted}): {header_advice}"
            )
        if header.repeated:
            raise CsemrtError(f"{path} has two columns for {header.repeated[0]}: remove one")
        if missing := [name for name in required if name not in header.index]:
            raise CsemrtError(
                f"{path} has no column {', '.join(missing)}: "
                f"its header, on line {header.line}, has {', '.join(filter(None, header.titles))}"
            )
        yield Table(path, text, header, head, order, order_advice)
