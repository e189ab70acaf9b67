"""The survey's tow lines: those in its file, and those named with ``csemrt line``."""

from collections.abc import Iterable
from dataclasses import astuple

from csemrt._navigation.lines import Line, Lines
from csemrt._store.reader import StoreReader
from csemrt._store.results import SavedState
from csemrt._survey.keys import SurveyFile

_KEY = "lines"


def logged_lines(store: StoreReader) -> list[Line]:
    """As they were logged: a line that was never ended has no end here."""
    return [Line(*line) for line in (store.state(_KEY) or {}).get("lines", ())]


def as_state(logged: Iterable[Line]) -> SavedState:
    return SavedState(_KEY, {"lines": [astuple(line) for line in logged]})


def tow_lines(survey: SurveyFile, store: StoreReader) -> Lines:
    """The survey file has the last word: a logged line that it renames or redraws gives way."""
    declared = [table.line for table in survey.lines]
    logged = [line for line in logged_lines(store) if not any(map(line.clashes, declared))]
    return Lines([*declared, *logged])
