"""Tow lines: named spans of time."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import iso

_LONGEST_NAME = 64


def checked_line_name(name: str) -> str:
    if not (0 < len(name) <= _LONGEST_NAME and name.isprintable() and name == name.strip()):
        raise CsemrtError(
            f"a tow line's name is 1 to {_LONGEST_NAME} printable characters with no space at "
            f"either end, not {name[:80]!r}"
        )
    return name


@dataclass(frozen=True, slots=True)
class Line:
    """A tow line over ``[start_ns, end_ns)``. With no end it is still being towed."""

    name: str
    start_ns: int
    end_ns: int | None = None

    def spelt(self) -> dict[str, str | None]:
        end = None if self.end_ns is None else iso(self.end_ns)
        return {"name": self.name, "start": iso(self.start_ns), "end": end}

    def clashes(self, other: "Line") -> bool:
        """Whether the two share a name or a time. An open line yields to one that starts later."""
        first, second = sorted((self, other), key=lambda line: line.start_ns)
        return self.name == other.name or second.start_ns < (first.end_ns or first.start_ns + 1)


class Lines:
    """Lines in time order. None overlaps another: an open one ends where the next starts."""

    def __init__(self, lines: Iterable[Line] = ()) -> None:
        ordered = sorted(lines, key=lambda line: line.start_ns)
        _check(ordered)
        self._given = ordered
        self._lines = [
            replace(line, end_ns=following.start_ns) if line.end_ns is None else line
            for line, following in pairwise(ordered)
        ] + ordered[-1:]
        self._starts_ns = [line.start_ns for line in ordered]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lines) and self._given == other._given

    def __iter__(self) -> Iterator[Line]:
        return iter(self._lines)

    def joined_by(self, logged: Iterable[Line]) -> "Lines":
        """These lines and the ``logged`` ones, less any of those that clashes with these."""
        given = self._given
        return Lines([*given, *(line for line in logged if not any(map(line.clashes, given)))])

    def at(self, t_ns: int) -> Line | None:
        index = bisect_right(self._starts_ns, t_ns) - 1
        if index < 0:
            return None
        line = self._lines[index]
        return line if line.end_ns is None or t_ns < line.end_ns else None

    def changed_from(self, before: "Lines") -> list[tuple[int, int | None]]:
        """The spans in which a time may now be on another line."""
        old = {(line.name, line.start_ns): line.end_ns for line in before}
        new = {(line.name, line.start_ns): line.end_ns for line in self}
        spans = [(key[1], (old | new)[key]) for key in old.keys() ^ new.keys()]
        for key in old.keys() & new.keys():
            if old[key] != new[key]:
                ends = sorted(end for end in (old[key], new[key]) if end is not None)
                spans.append((ends[0], ends[1] if len(ends) > 1 else None))
        return spans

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
        if line.clashes(following):
            raise CsemrtError(
                f"tow lines {line.name!r} and {following.name!r} overlap at "
                f"{iso(following.start_ns)}"
            )
