"""The survey's tow lines: those in its file, and those named with ``csemrt line``."""

from collections.abc import Iterable
from dataclasses import astuple

from csemrt._navigation.lines import Line, Lines
from csemrt_daemon._store.reader import Store
from csemrt_daemon._store.results import State
from csemrt_daemon._survey.model import Survey

_KEY = "lines"


def logged_lines(store: Store) -> list[Line]:
    """As they were logged: a line that was never ended has no end here."""
    return [Line(*line) for line in (store.state(_KEY) or {}).get("lines", ())]


def as_state(logged: Iterable[Line]) -> State:
    return State(_KEY, {"lines": [astuple(line) for line in logged]})


def tow_lines(survey: Survey, store: Store) -> Lines:
    """The survey file has the last word: a logged line that it renames or redraws gives way."""
    declared = [table.line for table in survey.lines]
    logged = [line for line in logged_lines(store) if not any(map(line.clashes, declared))]
    return Lines([*declared, *logged])
