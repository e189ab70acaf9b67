"""Decide whether a stack computed again is news."""

import math
from typing import Any

import numpy as np

from csemrt._wire.stacks import TRACES, Message

_SAME = 1e-7  # relative: batching alone changes the last few digits
_IGNORED = frozenset({"revision", "version", "noise"})
_PARTS = {"re": "im", "im": "re", "current_re": "current_im", "current_im": "current_re"}


def revised(new: Message, old: Message | None) -> Message | None:
    """The new stack with its revision number, or None if it says the same as the old."""
    if old is None:
        return new | {"revision": 0}
    return None if _same(new, old) else new | {"revision": old["revision"] + 1}


def is_poorer(new: Message, old: Message) -> bool:
    """Whether the new stack was made from fewer windows, or fewer references."""

    def made_from(message: Message) -> tuple[int, int]:
        channels = message["channels"].values()
        references = (len(c["cleaned"]["references"]) for c in channels if c["cleaned"])
        return max(c["windows"] for c in channels), max(references, default=0)

    return made_from(new) < made_from(old)


def _same(new: Any, old: Any) -> bool:
    if isinstance(new, dict) and isinstance(old, dict):
        if new.keys() != old.keys():
            return False
        keys = new.keys() - _IGNORED - ({"re", "im"} if _within_error_bar(new, old) else set())
        return all(_same(_value(new, key), _value(old, key)) for key in keys)
    if isinstance(new, list | tuple) and isinstance(old, list | tuple):
        return len(new) == len(old) and all(map(_same, new, old))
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
