"""Starts, ends and removes tow lines, whether or not the daemon is running."""

from collections.abc import Callable
from dataclasses import astuple, replace
from itertools import islice

from csemrt._core.errors import CsemrtError
from csemrt._core.records import StaleSpan
from csemrt._core.utc import AFTER_ALL, iso
from csemrt._navigation.lines import Line, Lines, checked_line_name
from csemrt._processing.stored import relocated, with_logged_lines
from csemrt._store.database import is_recording
from csemrt._store.reader import LINES, StoreReader
from csemrt._store.results import ResultsWriter, SavedState
from csemrt._survey.load import Survey

_STACKS_AT_ONCE = 500


class LineEditor:
    """Changes the logged lines. Each change is checked against all lines, and saved on return."""

    def __init__(self, survey: Survey, store: StoreReader) -> None:
        self._survey, self._store = survey, store
        self._declared = [table.line for table in survey.file.lines]
        self._before = with_logged_lines(survey, store).lines
        names = {line.name for line in self._before} - {line.name for line in self._declared}
        self._logged = [line for line in store.logged_lines() if line.name in names]
        self._stale: list[StaleSpan] = []

    def start(self, name: str, t_ns: int, end_ns: int | None = None) -> None:
        self._save([*self._logged, Line(checked_line_name(name), t_ns, end_ns)])

    def end(self, name: str | None, t_ns: int) -> str:
        """End a line, by default the one being towed at that time. Returns its name."""
        line = self._before.at(t_ns) if name is None else self._before.named(name)
        if line is None:
            raise CsemrtError(f"no line is being towed at {iso(t_ns)}: name the one to end")
        self._save([*self._without(line), replace(line, end_ns=t_ns)])
        return line.name

    def remove(self, name: str) -> None:
        self._save(self._without(self._before.named(name)))

    def _without(self, line: Line) -> list[Line]:
        if line.name not in (each.name for each in self._logged):
            raise CsemrtError(f"line {line.name!r} is set in {self._survey.path}: change it there")
        return [each for each in self._logged if each.name != line.name]

    def _save(self, logged: list[Line]) -> None:
        stack_ns = self._survey.settings.stack_ns
        self._stale = [
            StaleSpan(None, start_ns - stack_ns, end_ns or AFTER_ALL, "geometry")
            for start_ns, end_ns in Lines([*self._declared, *logged]).changed_from(self._before)
        ]
        state = SavedState(LINES, {"lines": list(map(astuple, logged))})
        try:
            with ResultsWriter(self._survey.data_dir) as writer:
                writer.write([state, *self._stale])
        except (CsemrtError, OSError) as error:
            raise CsemrtError(f"the line was not saved: {error}") from None

    def relabel(self, advance: Callable[[float], None]) -> None:
        """Put stored stacks on their new lines, unless a running daemon does so itself."""
        if is_recording(self._survey.data_dir):
            return
        survey, store = with_logged_lines(self._survey, self._store), self._store
        with ResultsWriter(survey.data_dir) as writer:
            for span in self._stale:
                changes = relocated(survey, store, store.stack_messages(*span[:3]))
                while some := list(islice(changes, _STACKS_AT_ONCE)):
                    writer.write(some)
                    advance(len(some))
