"""One line for each event, on standard error."""

import contextlib
import logging
import os
import time

import structlog
from structlog.typing import EventDict, WrappedLogger

_QUIET_S = 10.0
_MOST_SUBJECTS = 100
_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "info": 6, "debug": 7}  # syslog's

log = structlog.get_logger()


def configure_logs(level: int = logging.INFO) -> None:
    journal = _is_journal()
    render = structlog.processors.LogfmtRenderer(
        key_order=["timestamp", "level", "event"], drop_missing=True, bool_as_flag=False
    )

    def line(logger: WrappedLogger, method: str, event: EventDict) -> str:
        """The journal adds the time itself, and takes a line's priority from its prefix."""
        prefix = f"<{_PRIORITIES[event['level']]}>" if journal else ""
        return prefix + render(logger, method, event)

    structlog.configure(
        processors=[
            *([] if journal else [structlog.processors.TimeStamper("iso")]),
            structlog.processors.add_log_level,
            structlog.processors.format_exc_info,
            line,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=_StandardError,
    )
    logging.basicConfig(handlers=[_Libraries()], level=logging.WARNING, force=True)


class _StandardError:
    """A line that cannot be written is dropped: the log may be on the disk that is full."""

    def info(self, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    debug = warning = error = critical = info


def _is_journal() -> bool:
    """A terminal may inherit the variable, so it must name this very stream."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Libraries(logging.Handler):
    """Brings what libraries log into the same form, and under a throttle."""

    def __init__(self) -> None:
        super().__init__()
        self._throttle = Throttle()

    def emit(self, record: logging.LogRecord) -> None:
        if not self._throttle.allows((record.pathname, record.lineno)):
            return
        error = record.exc_info[1] if record.exc_info else None
        if type(error).__module__ == "aiohttp.http_exceptions":
            # Its text quotes the request, which may hold the page's token.
            log.warning("the page refused a malformed request", reason=type(error).__name__)
        else:
            write = log.error if record.levelno >= logging.ERROR else log.warning
            write(record.getMessage(), library=record.name, exc_info=error)


class Throttle:
    """Lets each subject into the log once in a while, so that a flood cannot fill the disk."""

    def __init__(self) -> None:
        self._seen: set[object] = set()
        self._since = time.monotonic()

    def allows(self, subject: object) -> bool:
        if time.monotonic() - self._since > _QUIET_S:
            self._seen, self._since = set(), time.monotonic()
        if subject in self._seen or len(self._seen) >= _MOST_SUBJECTS:
            return False
        self._seen.add(subject)
        return True
