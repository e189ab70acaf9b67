"""Tow lines: named spans of time."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from csemrt._errors import CsemrtError
from csemrt._utc import iso


@dataclass(frozen=True, slots=True)
class Line:
    """A tow line over ``[start_ns, end_ns)``. With no end it is still being towed."""

    name: str
    start_ns: int
    end_ns: int | None = None


class Lines:
    """Lines in time order. None overlaps another: an open one ends where the next starts."""

    def __init__(self, lines: Iterable[Line] = ()) -> None:
        ordered = sorted(lines, key=lambda line: line.start_ns)
        _check(ordered)
        self._lines = [
            replace(line, end_ns=following.start_ns) if line.end_ns is None else line
            for line, following in pairwise(ordered)
        ] + ordered[-1:]
        self._starts_ns = [line.start_ns for line in ordered]

    def __iter__(self) -> Iterator[Line]:
        return iter(self._lines)

    def at(self, t_ns: int) -> Line | None:
        index = bisect_right(self._starts_ns, t_ns) - 1
        if index < 0:
            return None
        line = self._lines[index]
        return line if line.end_ns is None or t_ns < line.end_ns else None

    def named(self, name: str) -> Line:
        for line in self._lines:
            if line.name == name:
                return line
        known = ", ".join(line.name for line in self._lines) or "none"
        raise CsemrtError(f"there is no tow line named {name!r} (the lines are: {known})")


def _check(ordered: list[Line]) -> None:
    names: set[str] = set()
    for line in ordered:
        if line.name in names:
            raise CsemrtError(f"two tow lines are named {line.name!r}: give each its own name")
        names.add(line.name)
        if line.end_ns is not None and line.end_ns <= line.start_ns:
            raise CsemrtError(
                f"tow line {line.name!r} must end after its start, {iso(line.start_ns)}"
            )
    for line, following in pairwise(ordered):
        if following.start_ns < (line.start_ns + 1 if line.end_ns is None else line.end_ns):
            raise CsemrtError(
                f"tow lines {line.name!r} and {following.name!r} overlap at "
                f"{iso(following.start_ns)}"
            )
