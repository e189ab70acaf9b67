"""Finds a table's header and delimiter, and a last line that was cut short."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# Each wanted column's name, and the other titles that it may have.
Columns = Mapping[str, Sequence[str]]

SPACES = " "
_DELIMITERS = (";", ",", "\t", "|", SPACES)
_BRACKETED = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
_DATE_THEN_TIME = re.compile(r" (?=\d\d?:\d\d)(?<=\d )")

COMPARED_LINES = 50
# A judgement: with fewer lines than this, what they have in common may be chance.
_FEWEST_LINES = 20


@dataclass(frozen=True, slots=True)
class Header:
    """A table's header line. ``index`` maps each wanted column present to its place in ``titles``.

    ``line`` is the number of lines above the rows, the header included.
    """

    line: int
    delimiter: str
    titles: tuple[str, ...]
    index: Mapping[str, int]
    repeated: tuple[str, ...] = ()

    def split(self, line: str) -> list[str]:
        """Cut a row into cells."""
        return split(self.join_stamps(line), self.delimiter)

    def join_stamps(self, text: str) -> str:
        """Where spaces part the cells, make one cell of a date and the time after it."""
        if self.delimiter == SPACES and "date" not in self.index:
            return _DATE_THEN_TIME.sub("T", text)
        return text


def split(line: str, delimiter: str) -> list[str]:
    """Cut a line into cells, without their quotes and the spaces around them."""
    line = line.replace("\0", "").rstrip("\n")
    if delimiter == SPACES:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line.replace("\n", " ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def fold(title: str) -> str:
    """Reduce a title to what matters: ``East (m)`` and ``east_m`` are the same."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", title).casefold()))


def unit_in(title: str) -> str:
    """The unit that a title gives in brackets, if any."""
    found = _BRACKETED.fullmatch(title)
    return found[2].strip() if found else ""


def _match(
    titles: Sequence[str], columns: Columns, given: Mapping[str, str]
) -> tuple[dict[str, int], tuple[str, ...]]:
    """Match the titles given, then exact names, folded ones, other titles, and without units."""
    folded = [fold(title) for title in titles]
    bare = [fold(_BRACKETED.sub(r"\1", title)) for title in titles]
    index: dict[str, int] = {}
    repeated = []
    candidates: list[tuple[str, str, Sequence[str]]]
    candidates = [(name, fold(given[name]), spelt) for spelt in (folded, bare) for name in given]
    columns = {name: others for name, others in columns.items() if name not in given}
    candidates += [(name, name, titles) for name in columns]
    for spelt in (folded, bare):
        candidates += [(name, fold(name), spelt) for name in columns]
        candidates += [(name, fold(other), spelt) for name in columns for other in columns[name]]
    for name, wanted, spelt_so in candidates:
        if wanted and name not in index and wanted in spelt_so:
            free = [i for i, t in enumerate(spelt_so) if t == wanted and i not in index.values()]
            if free:
                index[name] = free[0]
            if len(free) > 1:
                repeated.append(name)
    return index, tuple(repeated)


def find_header(lines: Sequence[str], columns: Columns, given: Mapping[str, str]) -> Header | None:
    """Choose the line and delimiter that give the most wanted columns and the fewest others."""
    best, best_score = None, (0, False, 0.0, False, 0)
    for number, line in enumerate(lines, 1):
        if not re.search(r"[^\W\deE]|^\W*[eE]", line):
            continue  # only numbers
        text = line.lstrip("#%! ")  # NumPy and MATLAB write the header as a comment
        for delimiter in _DELIMITERS:
            titles = split(text, delimiter)
            index, repeated = _match(titles, columns, given)
            if not index:
                continue
            # "Ex,Ey remarks" cut at its spaces must not beat the same line cut at its comma.
            clean = delimiter != SPACES or not re.search("[,;]", text)
            share = len(index) / sum(map(bool, titles))
            score = (len(index), clean, share, text == line, len(titles))
            if score > best_score:
                best = Header(number, delimiter, tuple(titles), index, repeated)
                best_score = score
    return best


def assume_header(lines: Sequence[str], names: Sequence[str]) -> Header | None:
    """Give these names, in order, to a table whose first row of numbers has as many cells."""
    for number, line in enumerate(lines):
        if not re.match(r'[\s"]*[-+−]?[.,]?\d', line):
            continue
        for delimiter in (";", "\t", "|", ",", SPACES):
            header = Header(number, delimiter, tuple(names), {n: i for i, n in enumerate(names)})
            cells = [cell for cell in header.split(line) if cell]
            if len(cells) == len(names) and (len(names) > 1 or len(line.split()) == 1):
                return header
        return None
    return None


def is_cut_short(header: Header, lines: Sequence[str]) -> bool:
    """Whether the last line lacks cells, or digits that every line before it has."""
    *above, last = (header.split(line) for line in lines[-COMPARED_LINES:])
    above = [cells for cells in above if any(cells)]
    if not above or not any(last) or not re.search(r'^\s*["+\-.\d]|[,;\t]\d', lines[-1]):
        return False
    if len(last) < min(map(len, above)) or lines[-1].count('"') % 2:
        return True
    shape, shapes = _shape(last[-1]), {_shape(cells[-1]) for cells in above}
    if len(above) > _FEWEST_LINES and all(re.fullmatch(r"[.,0eE]*", each) for each in shapes):
        if len(shapes) == 1:
            return shape not in shapes
        # Numbers at full precision vary in length, by two digits or so.
        exponents = set(map(_exponent, shapes))
        if len(exponents) == 1 and _exponent(shape) not in exponents:
            return True
        if len(shape) < min(map(len, shapes)) - 2:
            return True
    return bool(re.search(r"(^|\d[eE]|[+-])$", last[-1])) and all(cells[-1] for cells in above)


def ends_early(header: Header, lines: Sequence[str]) -> bool:
    """Whether the last cell is a number shorter than all above it, which may mean truncation."""
    *above, last = (header.split(line) or [""] for line in lines[-COMPARED_LINES:])
    lengths = [len(cells[-1]) for cells in above if cells[-1]]
    return last[-1][-1:].isdigit() and len(last[-1]) < min(lengths, default=0)


def _shape(cell: str) -> str:
    """What is alike in all numbers of a fixed format: ``-12.345e+06`` gives ``.000e00``."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", cell))


def _exponent(shape: str) -> str:
    return shape.lstrip(".,0")
