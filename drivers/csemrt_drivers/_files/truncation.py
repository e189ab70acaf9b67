"""Tells a table's last line that was cut short from one that merely has no line end."""

import re
from collections.abc import Sequence

from csemrt_drivers._files.header import Header

COMPARED_LINES = 50
# A judgement: with fewer lines than this, what they have in common may be chance.
_FEWEST_LINES = 20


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
    """Whether the last cell is a number shorter than all above it: a doubt, but no proof."""
    *above, last = (header.split(line) or [""] for line in lines[-COMPARED_LINES:])
    lengths = [len(cells[-1]) for cells in above if cells[-1]]
    return last[-1][-1:].isdigit() and len(last[-1]) < min(lengths, default=0)


def _shape(cell: str) -> str:
    """What is alike in all numbers of a fixed format: ``-12.345e+06`` gives ``.000e00``."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", cell))


def _exponent(shape: str) -> str:
    return shape.lstrip(".,0")
