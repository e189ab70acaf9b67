"""Flags and numbers in plain words, for the operator."""

import math

from csemrt._core.utc import to_datetime
from csemrt._navigation.track import EXTRAPOLATED, FROM_COURSE

# Flags that say how a result was reached, and not that anything is wrong.
HARMLESS = frozenset({EXTRAPOLATED, FROM_COURSE})

_FLAGS = {
    "above_nyquist": "a harmonic is too high for the sample rate",
    "band_incomplete": "part of the band is missing",
    "burst": "a burst of noise",
    "clipped": "the signal clips",
    "clock_step": "the clock stepped",
    "current_clipped": "the current's measurement clips",
    "current_unsteady": "the current is unsteady",
    "few_windows": "too few good windows",
    "flat": "the channel is flat",
    "gap": "samples are missing",
    "heading_from_course": "heading taken from the track",
    "hum": "mains hum falls on a harmonic",
    "level_shift": "the signal jumped to another level",
    "nav_extrapolated": "position by dead reckoning",
    "nav_stale": "navigation is stale",
    "no_current": "the current was not recorded",
    "no_heading": "no heading, so the offset has no sign",
    "not_settled": "the period is too short for the response to settle",
    "poor_fit": "the signal changes too fast to fit",
    "source_moved": "the source moved during the stack",
    "transmitter_off": "the transmitter is off",
    "weak_harmonic": "a harmonic carries no current",
}


def plain(word: str) -> str:
    """A flag, or any other name from the program, as a phrase."""
    return _FLAGS.get(word, word.replace("_", " "))


def sentence(phrase: str) -> str:
    return phrase[:1].upper() + phrase[1:]


def number(value: float | None, form: str, unit: str = "") -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:{form}}".replace("-", "−") + unit


def kilometres(metres: float | None) -> str:
    return number(None if metres is None else metres / 1000, ".2f", " km")


def utc(t_ns: int | None) -> str:
    return "–" if t_ns is None else f"{to_datetime(t_ns):%Y-%m-%d %H:%M:%S}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
