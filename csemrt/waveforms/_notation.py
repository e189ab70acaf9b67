"""The ``H:160 L:160`` notation of Scripps's transmitter logs, with ``O`` added for off."""

import re
from collections.abc import Iterable

from csemrt._errors import CsemrtError

Segment = tuple[int, int]  # ticks, level

_LETTERS = {1: "H", -1: "L", 0: "O"}
# A zero is what an O looks like.
_LEVELS = {"H": 1, "L": -1, "O": 0, "0": 0}
_HEADING = re.compile(r"^\s*(--\s*)?TRANSMITTER TIMING:")
_SEGMENT = re.compile(r"([HLO0]):([0-9]{1,10})")


def spell(segments: Iterable[Segment]) -> str:
    return " ".join(f"{_LETTERS[level]}:{ticks}" for ticks, level in segments)


def parse(text: str) -> tuple[Segment, ...]:
    """Read a table, also as it stands in a log: after its heading, and ended by ``E``."""
    words = re.sub(r"\s*:\s*", ":", _HEADING.sub("", text.upper()))
    tokens = re.findall(r"[^\s,;]+", words)
    if tokens[-1:] == ["E"]:
        tokens.pop()
    segments = []
    for number, token in enumerate(tokens, 1):
        match = _SEGMENT.fullmatch(token)
        if not match or not int(match[2]):
            raise CsemrtError(
                f"segment {number} of the table is {token[:30]!r}: write H (high), L (low) or "
                "O (off), a colon and a whole number of ticks from 1 up, as in 'H:160 O:8 L:160'"
            )
        segments.append((int(match[2]), _LEVELS[match[1]]))
    if not segments:
        raise CsemrtError("the table has no segments: write them as in 'H:800 L:800'")
    return tuple(segments)
