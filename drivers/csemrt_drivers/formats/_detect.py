"""Tells what kind of recording a file is, and whose, from what is in it."""

from collections.abc import Collection
from itertools import islice
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._tables.header import find_header
from csemrt._tables.text import open_text
from csemrt_drivers.formats._miniseed import looks_like_miniseed
from csemrt_drivers.formats._navigation import COLUMNS
from csemrt_drivers.formats._scripps import looks_like_scripps
from csemrt_drivers.formats._suesi import looks_like_suesi

_HEAD_BYTES = 1 << 18
_PLACES = ({"east_m", "north_m"}, {"lat_deg", "lon_deg"})


def format_of(path: Path, channels: Collection[str]) -> str:
    """One of ``mseed``, ``scripps``, ``suesi``, ``navigation`` and ``text``.

    A table with positions is navigation, unless it also has one of ``channels``.
    """
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if looks_like_miniseed(head):
        return "mseed"
    if looks_like_scripps(head[:2048]):
        return "scripps"
    with open_text(path) as file:
        text = file.read(_HEAD_BYTES)
    if looks_like_suesi(text.encode()):
        return "suesi"
    if (
        sum(letter < "\t" or "\x0e" <= letter < " " for letter in text[:4096])
        > len(text[:4096]) / 20
    ):
        raise CsemrtError(f"{path} is not text, miniSEED or a Scripps recording")
    lines = list(islice(text.splitlines(), 400))
    header = find_header(lines, {**COLUMNS, **dict.fromkeys(channels, ())}, {})
    columns = set(header.index if header else ())
    placed = any(pair <= columns for pair in _PLACES)
    return "navigation" if placed and columns.isdisjoint(channels) else "text"
