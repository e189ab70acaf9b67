"""The operator's orders that still stand, ranked by when they were given."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from csemrt._engine.settings import BEFORE_ALL
from csemrt._transmitter.schedule import Setting


class StandingOrders:
    """What `csemrt tx set` has ordered since the last `csemrt tx off`.

    An off voids every order before it, whatever its time, so no clock decides between them. It
    also overrides the survey file's schedule up to ``schedule_from_ns``. While ``off_stands``,
    nothing has been started since, and each arming moves that time to the present.
    """

    def __init__(self) -> None:
        self.settings: list[Setting] = []
        self.schedule_from_ns: int | None = None
        self.off_stands = False
        self.span_starts: dict[int, int] = {}
        """For the time of each off that closes a span of current, the time of the span's start."""

    def wanted(self, schedule: Sequence[Setting], arming_ns: int | None = None) -> list[Setting]:
        """The schedule and the orders in order of time; as they would be if armed at a time."""
        from_ns = self.schedule_from_ns if arming_ns is None else self._armed_at(arming_ns)
        if from_ns is not None:
            schedule = [Setting(BEFORE_ALL, None), *(s for s in schedule if s.from_ns > from_ns)]
        return sorted([*schedule, *self.settings], key=lambda setting: setting.from_ns)

    def add(self, settings: Sequence[Setting]) -> None:
        self.settings += settings
        if len(settings) == 2 and settings[0].table and settings[1].table is None:
            self.span_starts[settings[1].from_ns] = settings[0].from_ns

    def cancel(self, times_ns: Collection[int]) -> None:
        self.settings = [s for s in self.settings if s.from_ns not in times_ns]

    def switch_off(self, now_ns: int) -> None:
        self.settings, self.span_starts = [], {}
        self.schedule_from_ns, self.off_stands = now_ns, True

    def arm(self, now_ns: int) -> None:
        self.schedule_from_ns = self._armed_at(now_ns)

    def step_clock(
        self, seen_ns: int, before_ns: int, now_ns: int, on_since_ns: int | None
    ) -> None:
        """Date the orders by a clock that should read ``before_ns``, and reads ``now_ns``.

        The order that was in force at ``seen_ns``, the last reading before the step, stays in
        force. Nobody can say when a later table was meant, so it is cancelled. A later off comes
        at its time or after the wait that was left, whichever is first.
        """
        ordered = sorted(self.settings, key=lambda setting: setting.from_ns)
        kept = []
        for last in [s for s in ordered if s.from_ns <= seen_ns][-1:]:
            if last.table:
                kept.append(replace(last, from_ns=min(last.from_ns, now_ns)))
            elif on_since_ns is None or on_since_ns < last.from_ns:
                kept.append(replace(last, from_ns=now_ns))
        starts, self.span_starts = self.span_starts, {}
        for stop in [s for s in ordered if s.from_ns > seen_ns and s.table is None]:
            from_ns = max(stop.from_ns + min(now_ns - before_ns, 0), now_ns)
            kept.append(Setting(from_ns, None))
            if stop.from_ns in starts:
                self.span_starts[from_ns] = BEFORE_ALL
        self.settings = kept

    def _armed_at(self, now_ns: int) -> int | None:
        if self.schedule_from_ns is None:
            return None
        return now_ns if self.off_stands else min(self.schedule_from_ns, now_ns)
