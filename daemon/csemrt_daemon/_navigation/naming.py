"""Start, end and remove tow lines, whether or not the daemon is running."""

import fcntl
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import AFTER_ALL, iso
from csemrt._navigation.lines import Line, Lines, checked_line_name
from csemrt._store.reader import StoreReader
from csemrt._store.results import ResultsWriter, StackRow
from csemrt._survey.load import Survey
from csemrt_daemon._navigation.logbook import as_state, logged_lines, tow_lines
from csemrt_daemon._navigation.stored import relocated

_STACKS_AT_ONCE = 500


class Naming:
    """Each change is checked against all of the survey's lines, and is on disk on return."""

    def __init__(self, survey: Survey, store: StoreReader) -> None:
        self._survey, self._store = survey, store
        self._declared = [table.line for table in survey.file.lines]
        self._before = tow_lines(survey.file, store)
        names = {line.name for line in self._before} - {line.name for line in self._declared}
        self._logged = [line for line in logged_lines(store) if line.name in names]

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
        Lines([*self._declared, *logged])
        with closing(ResultsWriter(self._survey.data_dir)) as writer:
            writer.write([as_state(logged)])

    def relabel(self, advance: Callable[[float], None]) -> None:
        """Put stored stacks on their new lines. A running daemon does so itself, and publishes."""
        survey, store = self._survey, self._store
        if _is_recording(survey.data_dir):
            return
        reach_ns = survey.settings.stack_ns
        with closing(ResultsWriter(survey.data_dir)) as writer:
            for start_ns, end_ns in tow_lines(survey.file, store).changed_from(self._before):
                stored = store.stack_messages(None, start_ns - reach_ns, end_ns or AFTER_ALL)
                news = relocated(survey.file, store, stored)
                while some := list(islice(news, _STACKS_AT_ONCE)):
                    writer.write([StackRow(m | {"revision": m["revision"] + 1}) for m in some])
                    advance(len(some))


def _is_recording(data_dir: Path) -> bool:
    with (data_dir / "daemon.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
