"""Follows the transmitter's clock, and notices when it steps."""

import time

from csemrt._utc import NS
from csemrt_daemon._transmitter.journal import Entry, Journal

# Judgements: a leap second is no step, and neither is the drift of a poor crystal.
_STEP_NS = 2 * NS
_DRIFT = 1e-4


class TransmitterClock:
    """The transmitter's time, carried on from its last report by the host's monotonic clock.

    Before the first report, the host's wall clock and the journal stand in. A clock that does
    not keep ``real_time``, as a simulator's, can only be seen to step backwards.
    """

    def __init__(self, journal: Journal, real_time: bool) -> None:
        self._journal, self._real_time = journal, real_time
        self._reading_ns: int | None = None
        self._asked_ns = self._answered_ns = 0

    @property
    def now_ns(self) -> int:
        if self._reading_ns is None:
            now_ns = time.time_ns() + (self._journal.clock_ahead_ns or 0)
        else:
            now_ns = self._reading_ns + time.monotonic_ns() - self._answered_ns
        return max(now_ns, self._journal.clock_seen_ns + 1)

    def take(self, reading_ns: int, asked_ns: int) -> Entry | None:
        """Take a reading, asked for at a monotonic time. If it has stepped, the entry to log."""
        journal, answered_ns = self._journal, time.monotonic_ns()
        ahead_ns = reading_ns - time.time_ns()
        seen_ns = max(journal.clock_seen_ns, self._reading_ns or journal.clock_seen_ns)
        was_ahead_ns = journal.clock_ahead_ns
        if self._reading_ns is not None:
            due_ns, doubt_ns = self.now_ns, self._answered_ns - self._asked_ns
            error_ns = reading_ns - due_ns
        else:  # the host's clock may be the one that stepped while the daemon was down
            due_ns, doubt_ns = max(seen_ns, reading_ns), 0
            error_ns = 0 if was_ahead_ns is None else ahead_ns - was_ahead_ns
        doubt_ns += answered_ns - asked_ns + _STEP_NS + round(_DRIFT * max(due_ns - seen_ns, 0))
        backwards = reading_ns < max(journal.history.running_ns, (self._reading_ns or 0) - _STEP_NS)
        self._reading_ns, self._asked_ns, self._answered_ns = reading_ns, asked_ns, answered_ns
        if not (backwards or (self._real_time and abs(error_ns) > doubt_ns)):
            return None
        # The history takes up the new time only if that is nearer to the host's than its own was.
        correction_ns = journal.history.correction_ns
        is_better = abs(ahead_ns) <= abs((was_ahead_ns or 0) + correction_ns) - _STEP_NS
        is_right = is_better or was_ahead_ns is None or not self._real_time
        correction_ns += due_ns - reading_ns
        return {
            "seen_ns": seen_ns,
            "due_ns": due_ns,
            "clock_ns": reading_ns,
            "clock_ahead_ns": ahead_ns,
            "correction_ns": 0 if is_right or abs(correction_ns) < _STEP_NS else correction_ns,
        }

    def has_drifted(self) -> bool:
        """Whether the journal needs a new comparison with the host's clock."""
        if (ahead_ns := self._journal.clock_ahead_ns) is None:
            return True
        doubt_ns = self._answered_ns - self._asked_ns + _STEP_NS // 2
        return self._real_time and abs(self.now_ns - time.time_ns() - ahead_ns) > doubt_ns
