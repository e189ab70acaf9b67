"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "null", "none"})
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_GROUP_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NUMERAL = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")
_ORDINARY = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
_OTHER = {".": ",", ",": "."}


def _plain(cell: str) -> str:
    """Undo typography: wide digits, true minus signs, grouping spaces, Fortran's exponent."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").replace("–", "-")
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", _GROUP_SPACE.sub("", text))


def _mark_shown(text: str) -> str | None:
    """The decimal mark that a numeral proves. ``1,234`` and ``1234`` prove none."""
    last = max(text.rfind("."), text.rfind(","))
    if last < 0 or not _NUMERAL.fullmatch(text):
        return None
    mark = text[last]
    if _GROUPED[mark].fullmatch(text):
        return _OTHER[mark] if text.count(mark) > 1 else None
    return mark


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    return {mark for cell in cells if (mark := _mark_shown(_plain(cell)))}


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.strip().casefold() in _MISSING


def parse_number(cell: str, decimal: str | None = ".") -> float:
    """Read a number, or NaN for a missing one. Raises ValueError with the reason.

    ``decimal`` settles only what the cell leaves open, as ``1,234`` does; None leaves it open.
    """
    if decimal == "." and _ORDINARY.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    text = _plain(cell)
    if "." in text or "," in text:
        mark = _mark_shown(text) or decimal
        if mark is None and _NUMERAL.fullmatch(text):
            raise ValueError(
                "may hold a decimal mark or a thousands mark: "
                "save the table with decimal points and no thousands marks"
            )
        whole, found, fraction = text.partition(mark or ".")
        grouping = _OTHER[mark or "."]
        if _GROUPED[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        text = f"{whole}.{fraction}" if found else whole
    try:
        return float(text.replace("_", "?"))  # Python alone reads 1_0 as ten
    except ValueError:
        raise ValueError("is not a number") from None
