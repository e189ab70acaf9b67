"""Gives each sentence its full time. Most carry only the time of day."""

import time
from collections.abc import Callable

from csemrt._core.utc import NS
from csemrt_drivers._nmea.sentences import Timed, UnusableSentenceError

DAY_NS = 86_400 * NS
ROLLOVER_NS = 1024 * 7 * DAY_NS  # an old GPS receiver counts weeks in ten bits
_AGREE_NS = 600 * NS


class Calendar:
    """Follows the date through a feed, over midnight and in spite of week rollovers.

    The day is the one that brings a time nearest to the last dated sentence; before there is one,
    to the logger's stamp or to ``start_day_ns``. Failing those, a live feed may take the day from
    ``clock``, if their times of day agree.
    """

    def __init__(
        self, start_day_ns: int | None = None, clock: Callable[[], int] | None = None
    ) -> None:
        self._clock = clock
        self._first_guess_ns = None if start_day_ns is None else start_day_ns + DAY_NS // 2
        self._logger_slow_ns = 0
        self.latest_ns: int | None = None
        self.rollovers = 0
        """How many dates were put right."""

    def resolve(self, sentence: Timed, logged_ns: int | None) -> int:
        """The time of a sentence. Raises `UnusableSentenceError` with ``undated``."""
        near_ns = self.now(logged_ns)
        if sentence.time_ns is None:
            t_ns = near_ns
        elif sentence.day_ns is not None:
            t_ns = self._unrolled(sentence.day_ns + sentence.time_ns, logged_ns)
            if logged_ns is not None:
                self._logger_slow_ns = t_ns - logged_ns
        else:
            t_ns = self._on_nearest_day(sentence.time_ns, near_ns)
        if t_ns is None or not 0 < t_ns < 2**63:
            raise UnusableSentenceError("undated")
        self.latest_ns = t_ns
        return t_ns

    def now(self, logged_ns: int | None) -> int | None:
        """The best time for a sentence that has none of its own."""
        return self.latest_ns if logged_ns is None else logged_ns + self._logger_slow_ns

    def _on_nearest_day(self, time_ns: int, near_ns: int | None) -> int | None:
        if self._clock:
            # This also carries a live feed over a silence of more than half a day.
            clock_ns = self._clock()
            t_ns = _nearest(time_ns, clock_ns, DAY_NS)
            unknown = near_ns is None and self._first_guess_ns is None
            lapsed = near_ns is not None and DAY_NS // 2 < clock_ns - near_ns < 30 * DAY_NS
            if abs(t_ns - clock_ns) < _AGREE_NS and (unknown or lapsed):
                return t_ns
        near_ns = self._first_guess_ns if near_ns is None else near_ns
        return None if near_ns is None else _nearest(time_ns, near_ns, DAY_NS)

    def _unrolled(self, t_ns: int, logged_ns: int | None) -> int:
        known_ns = self._first_guess_ns if logged_ns is None else logged_ns
        if known_ns is None:
            # The latest reading of the date that does not lie in the future.
            known_ns = time.time_ns() + DAY_NS - ROLLOVER_NS // 2
        right_ns = max(t_ns, _nearest(t_ns, known_ns, ROLLOVER_NS))
        self.rollovers += right_ns != t_ns
        return right_ns


def _nearest(t_ns: int, near_ns: int, cycle_ns: int) -> int:
    """``t_ns`` moved by whole cycles to within half a cycle of ``near_ns``."""
    return near_ns + (t_ns - near_ns + cycle_ns // 2) % cycle_ns - cycle_ns // 2
