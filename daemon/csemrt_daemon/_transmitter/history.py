"""What the transmitter ran and holds, as it reported it, across steps of its clock."""

from collections.abc import Sequence
from dataclasses import replace

from csemrt._engine.settings import BEFORE_ALL
from csemrt._transmitter.schedule import Setting, exact_period_ns, in_force, next_boundary


class ConfirmedHistory:
    """The transmitter's reports, joined into one history.

    ``recent`` has the settings since its clock last stepped, dated by that clock. Those up to
    ``running_ns`` have run, and the rest are its queue. ``on_since_ns`` is when the current last
    came on, or None while it is off.
    """

    def __init__(self) -> None:
        self.recent: list[Setting] = []
        self.running_ns = BEFORE_ALL
        self.on_since_ns: int | None = None
        self.correction_ns = 0
        """Added to the times of a clock that has stepped away from UTC."""
        self._earlier: list[Setting] = []
        self._stepped_ns = BEFORE_ALL

    @property
    def running(self) -> Setting | None:
        return in_force(self.recent, self.running_ns)

    @property
    def pending(self) -> list[Setting]:
        first = len(self.recent)
        while first and self.recent[first - 1].from_ns > self.running_ns:
            first -= 1
        return self.recent[first:]

    def settings(self) -> list[Setting]:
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

    def confirm(self, settings: Sequence[Setting], running_ns: int) -> None:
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


def starting_after(setting: Setting, t_ns: int) -> Setting:
    """The same current, taken up after a time: at once if off, or else on a period's boundary."""
    if setting.from_ns > t_ns:
        return setting
    if setting.table is None:
        return replace(setting, from_ns=t_ns + 1)
    period_ns = exact_period_ns(setting.table)
    return replace(setting, from_ns=next_boundary(t_ns + 1, period_ns, setting.from_ns))
