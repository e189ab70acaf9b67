"""Decides whether a stack that was computed again is news, and which revision it is."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csemrt._wire.stacks import TRACES, Message

_SAME = 1e-7  # relative: batching alone changes the last few digits
_IGNORED = frozenset({"revision", "version", "noise"})
_PARTS = {"re": "im", "im": "re", "current_re": "current_im", "current_im": "current_re"}


_FLOOR = re.compile(r"published_(-?\d+)_(-?\d+)_(\d+)")


def widened(floor: Sequence[int], stacks: Sequence[Message]) -> tuple[int, int, int]:
    """The first and last start and the top revision, of these stacks and an earlier such result."""
    starts_ns = [*floor[:2], *(stack["start_ns"] for stack in stacks)]
    revisions = [*floor[2:], *(stack["revision"] for stack in stacks)]
    return min(starts_ns), max(starts_ns), max(revisions)


class RevisionFloors:
    """Keeps a revision number from being used twice, for published stacks that the store lacks.

    That happens on a full disk, and when ``results.sqlite`` is lost. Their span and number are kept
    as the name of an empty file, which a full disk can still take. The file stays unless the stacks
    are stored after all.
    """

    def __init__(self, data_dir: Path) -> None:
        self._data_dir = data_dir
        self._unstored: tuple[int, int, int] | None = None
        self.read()

    def read(self) -> None:
        found = filter(None, (_FLOOR.fullmatch(p.name) for p in self._data_dir.glob("published_*")))
        self._used = list({tuple(map(int, name.groups())) for name in found} - {self._unstored})

    def reserve(self, first_ns: int, last_ns: int, revision: int) -> None:
        """Stacks that start from the one time to the other get higher revisions than this."""
        self._path((first_ns, last_ns, revision)).touch()
        self.read()

    def numbered(self, message: Message, least: int = 0) -> Message:
        """A stack with the first revision number that is free, from ``least`` on."""
        for first_ns, last_ns, revision in self._used:
            if first_ns <= message["start_ns"] <= last_ns:
                least = max(least, revision + 1)
        return message if message["revision"] >= least else message | {"revision": least}

    def note_unstored(self, messages: Sequence[Message]) -> None:
        """Call it before they are published."""
        old = self._unstored
        self._unstored = new = widened(old or (), messages)
        with contextlib.suppress(OSError):  # they are still better published than not
            if old and self._path(old).exists():
                self._path(old).rename(self._path(new))
            else:
                self._path(new).touch()

    def settle(self, all_stored: bool) -> None:
        """The disk takes writes again."""
        span, self._unstored = self._unstored, None
        if span and all_stored:
            self._path(span).unlink(missing_ok=True)
        elif span:
            self._used.append(span)

    def _path(self, span: tuple[int, int, int]) -> Path:
        return self._data_dir / "published_{}_{}_{}".format(*span)


def is_poorer(new: Message, old: Message) -> bool:
    """Whether any channel of the new stack was made from fewer windows, or fewer references."""

    def made_from(channel: Message) -> tuple[int, int]:
        references = channel["cleaned"]["references"] if channel["cleaned"] else ()
        return channel["windows"], len(references)

    now, before = new["channels"], old["channels"]
    return any(made_from(now[name]) < made_from(before[name]) for name in now.keys() & before)


def is_same(new: Any, old: Any) -> bool:
    """Whether two stacks, or like parts of them, say the same to within rounding."""
    if isinstance(new, dict) and isinstance(old, dict):
        if new.keys() != old.keys():
            return False
        keys = new.keys() - _IGNORED - ({"re", "im"} if _within_error_bar(new, old) else set())
        return all(is_same(_value(new, key), _value(old, key)) for key in keys)
    if isinstance(new, list | tuple) and isinstance(old, list | tuple):
        return len(new) == len(old) and all(map(is_same, new, old))
    if isinstance(new, np.ndarray):  # a trace passes through zero, so its peak sets the scale
        peak = np.nanmax(np.abs(old), initial=0)
        return new.shape == old.shape and np.allclose(new, old, 0, _SAME * peak, equal_nan=True)
    if isinstance(new, float | complex) and isinstance(old, float | complex):
        if math.isnan(abs(new)) or math.isnan(abs(old)):
            return math.isnan(abs(new)) and math.isnan(abs(old))
        return new == old or abs(new - old) <= _SAME * abs(old)
    return bool(new == old)


def _within_error_bar(new: Message, old: Message) -> bool:
    """A null, such as a crossline component, may be all rounding: its error bar sets the scale."""
    if not all(isinstance(old.get(key), list) for key in ("re", "im", "var")):
        return False
    now, before = np.array(_value(new, "re")), np.array(_value(old, "re"))
    if not now.shape == before.shape == np.shape(old["var"]):
        return False
    scale = np.abs(before) + np.sqrt(np.nan_to_num(old["var"], posinf=0))
    same = np.abs(now - before) <= _SAME * scale
    return bool(np.all(same | (np.isnan(now) & np.isnan(before))))


def _value(message: Message, key: str) -> Any:
    """One part of a complex number may be all rounding, so the two are compared together."""
    if key in TRACES and "step_sigma" in message and isinstance(message[key], list):
        return np.array(message[key])
    return list(map(complex, message[key], message[_PARTS[key]])) if key in _PARTS else message[key]
