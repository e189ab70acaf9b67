"""Reads a recording or a table of navigation, and tells a file's format from what is in it."""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Literal

from csemrt._core.errors import CsemrtError, as_path
from csemrt._core.records import Block, Fix
from csemrt._tables.header import find_header
from csemrt._tables.text import open_text
from csemrt._tables.times import DateOrder
from csemrt_drivers.formats._miniseed import looks_like_miniseed, read_miniseed
from csemrt_drivers.formats._navigation import COLUMNS, read_fixes
from csemrt_drivers.formats._recording import Recording
from csemrt_drivers.formats._sample_table import read_sample_table
from csemrt_drivers.formats._scripps import looks_like_scripps, read_scripps
from csemrt_drivers.formats._suesi import looks_like_suesi

_SAMPLE_READERS: dict[str, Callable[[Recording], Iterator[Block]]] = {
    "text": read_sample_table,
    "mseed": read_miniseed,
    "scripps": read_scripps,
}
_HEAD_BYTES = 1 << 18
_PLACES = ({"east_m", "north_m"}, {"lat_deg", "lon_deg"})


def read_samples(
    path: str | PathLike[str],
    channels: Sequence[str] | Mapping[str, str],
    *,
    station: str = "R1",
    start_ns: int | None = None,
    rate_hz: float | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
) -> list[Block]:
    """Read CSV or plain text, miniSEED or a Scripps logger's file, as ``csemrt import`` does.

    ``channels`` names those wanted, or maps each name to its title in the file. A file with no
    titles has them in this order. ``start_ns`` and ``rate_hz`` are for a file that lacks times. In
    miniSEED, ``station`` chooses the records. Whatever is passed over is named in a warning.
    """
    if not (isinstance(channels, Collection) and channels):
        raise CsemrtError('channels must name the channels that are wanted, such as ["Ex"]')
    names = (channels,) if isinstance(channels, str) else tuple(channels)
    with _recording(path, station, date_order) as blank:
        kind = format_of(blank.path, names)
        if kind not in _SAMPLE_READERS:
            raise blank.error(f"it is not a recording of {', '.join(names)}, but looks like {kind}")
        if kind == "mseed" and (start_ns is not None or rate_hz is not None):
            raise blank.error("start_ns and rate_hz do not apply to miniSEED, which has its own")
        titles = dict(channels) if isinstance(channels, Mapping) else {}
        recording = replace(
            blank, channels=names, titles=titles, start_ns=start_ns, rate_hz=rate_hz
        )
        if kind == "scripps" or (kind == "text" and not titles and not _has_titles(recording)):
            recording = replace(recording, layout=names)
        return list(_SAMPLE_READERS[kind](recording))


def read_navigation(
    path: str | PathLike[str],
    station: str = "TX",
    *,
    date_order: Literal["day-first", "month-first"] | None = None,
) -> list[Fix]:
    """Read a station's fixes from a table of positions, as ``csemrt import`` does."""
    with _recording(path, station, date_order) as recording:
        if (kind := format_of(recording.path, ())) in ("mseed", "scripps"):
            raise recording.error(f"it is not a table of positions, but looks like {kind}")
        return list(read_fixes(recording))


@contextmanager
def _recording(path: str | PathLike[str], station: str, order: str | None) -> Iterator[Recording]:
    if order not in (None, *DateOrder):
        raise CsemrtError(f"date_order is day-first or month-first, not {order!r}")
    dates = DateOrder(order) if order else None
    try:
        yield Recording(
            path=as_path(path), station=station, channels=(), warn=warnings.warn, order=dates
        )
    except OSError as error:
        raise CsemrtError(f"{path}: {error.strerror}") from None


def _has_titles(recording: Recording) -> bool:
    """Whether any line near the top, but for a comment, has a word in it."""
    with open_text(recording.path) as file:
        lines = [line for line in islice(file, 400) if not line.lstrip().startswith(("#", "%"))]
    return any(re.search(r"(?i)\b(?!nan\b|inf\b|utc\b)[a-z]\w*", line) for line in lines[:50])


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
