"""The operator's standing orders, and what the transmitter confirmed that it ran."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from csemrt._core.utc import BEFORE_ALL
from csemrt._transmitter.entries import ScheduleEntry, exact_period_ns, in_force, next_boundary


class StandingOrders:
    """What `csemrt tx set` has ordered since the last `csemrt tx off`.

    An off voids every order before it, whatever its time, so no clock decides between them. It
    also overrides the survey file's schedule up to ``schedule_from_ns``. While ``off_stands``,
    nothing has been started since, and each arming moves that time to the present.
    """

    def __init__(self) -> None:
        self.settings: list[ScheduleEntry] = []
        self.schedule_from_ns: int | None = None
        self.off_stands = False
        self.span_starts: dict[int, int] = {}
        """For the time of each off that closes a span of current, the time of the span's start."""

    def wanted(
        self, schedule: Sequence[ScheduleEntry], arming_ns: int | None = None
    ) -> list[ScheduleEntry]:
        """The schedule and the orders in order of time; as they would be if armed at a time."""
        from_ns = self.schedule_from_ns if arming_ns is None else self._armed_at(arming_ns)
        if from_ns is not None:
            schedule = [
                ScheduleEntry(BEFORE_ALL, None),
                *(s for s in schedule if s.from_ns > from_ns),
            ]
        return sorted([*schedule, *self.settings], key=lambda setting: setting.from_ns)

    def add(self, settings: Sequence[ScheduleEntry]) -> None:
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
            kept.append(ScheduleEntry(from_ns, None))
            if stop.from_ns in starts:
                self.span_starts[from_ns] = BEFORE_ALL
        self.settings = kept

    def _armed_at(self, now_ns: int) -> int | None:
        if self.schedule_from_ns is None:
            return None
        return now_ns if self.off_stands else min(self.schedule_from_ns, now_ns)


class ConfirmedHistory:
    """The transmitter's reports, joined into one history.

    ``recent`` has the settings since its clock last stepped, dated by that clock. Those up to
    ``running_ns`` have run, and the rest are its queue. ``on_since_ns`` is when the current last
    came on, or None while it is off.
    """

    def __init__(self) -> None:
        self.recent: list[ScheduleEntry] = []
        self.running_ns = BEFORE_ALL
        self.on_since_ns: int | None = None
        self.correction_ns = 0
        """Added to the times of a clock that has stepped away from UTC."""
        self._earlier: list[ScheduleEntry] = []
        self._stepped_ns = BEFORE_ALL

    @property
    def running(self) -> ScheduleEntry | None:
        return in_force(self.recent, self.running_ns)

    @property
    def pending(self) -> list[ScheduleEntry]:
        first = len(self.recent)
        while first and self.recent[first - 1].from_ns > self.running_ns:
            first -= 1
        return self.recent[first:]

    def settings(self) -> list[ScheduleEntry]:
        """All that ran and is queued, in order of UTC, with no off after an off."""
        joined = list(self._earlier)
        for index, setting in enumerate(self.recent):
            setting = replace(setting, from_ns=setting.from_ns + self.correction_ns)
            if joined:
                if setting.table == joined[-1].table and not (index and setting.table):
                    continue
                setting = starting_after(setting, max(self._stepped_ns, joined[-1].from_ns))
            joined.append(setting)
        return joined

    def confirm(self, settings: Sequence[ScheduleEntry], running_ns: int) -> None:
        """Replace the end of the history, from the first of these settings on."""
        while self.recent and self.recent[-1].from_ns >= settings[0].from_ns:
            self.recent.pop()
        self.recent += settings
        self.running_ns = running_ns
        for setting in settings:
            if setting.from_ns <= running_ns and not (setting.table and self.on_since_ns):
                self.on_since_ns = setting.from_ns if setting.table else None

    def step_clock(self, seen_ns: int, now_ns: int, correction_ns: int) -> None:
        """Start `recent` afresh: the clock read ``seen_ns``, and now reads ``now_ns``.

        If the history is dated later than the corrected clock, that part was misdated, and goes.
        """
        self.recent = [s for s in self.recent if s.from_ns <= self.running_ns]
        stepped_ns = min(seen_ns + self.correction_ns, now_ns + correction_ns)
        self._earlier = [s for s in self.settings() if s.from_ns <= stepped_ns]
        self._stepped_ns, self.correction_ns = stepped_ns, correction_ns
        self.recent, self.running_ns = [], BEFORE_ALL
        if self.on_since_ns is not None:
            self.on_since_ns = min(self.on_since_ns, now_ns - 1)


def starting_after(setting: ScheduleEntry, t_ns: int) -> ScheduleEntry:
    """The same current, taken up after a time: at once if off, or else on a period's boundary."""
    if setting.from_ns > t_ns:
        return setting
    if setting.table is None:
        return replace(setting, from_ns=t_ns + 1)
    period_ns = exact_period_ns(setting.table)
    return replace(setting, from_ns=next_boundary(t_ns + 1, period_ns, setting.from_ns))
