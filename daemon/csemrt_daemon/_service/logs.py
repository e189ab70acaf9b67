"""One line for each event, on standard error."""

import logging
import os
import sys
import time

import structlog

_QUIET_S = 10.0
_MOST_SUBJECTS = 100

log = structlog.get_logger()


def configure_logs(level: int = logging.INFO) -> None:
    # The journal adds the time itself.
    stamp = [] if "JOURNAL_STREAM" in os.environ else [structlog.processors.TimeStamper("iso")]
    structlog.configure(
        processors=[
            *stamp,
            structlog.processors.add_log_level,
            structlog.processors.format_exc_info,
            structlog.processors.LogfmtRenderer(
                key_order=["timestamp", "level", "event"], drop_missing=True, bool_as_flag=False
            ),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )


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
