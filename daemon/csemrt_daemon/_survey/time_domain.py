"""The ``[time_domain]`` table, which asks for step and impulse responses."""

from csemrt._engine.settings import Method
from csemrt._timedomain.responder import FEWEST_HARMONICS, MOST_HARMONICS
from csemrt_daemon._survey.keys import Positive, Table
from csemrt_daemon._survey.transmitter import Source


class TimeDomain(Table):
    bandwidth_hz: Positive = 10.0
    max_move_m: Positive = 25.0

    def check(self, source: Source, period_s: float, method: Method) -> None:
        if method != "robust":
            raise ValueError(f'time_domain needs processing.method = "robust", not "{method}"')
        if source.current != "waveform":
            raise ValueError(
                f'time_domain needs the measured waveform, not current = "{source.current}"'
            )
        period_s = max([period_s, *(entry.period_s or 0 for entry in source.schedule)])
        if not FEWEST_HARMONICS <= self.bandwidth_hz * period_s <= MOST_HARMONICS:
            raise ValueError(
                f"time_domain.bandwidth_hz must be {FEWEST_HARMONICS / period_s:.4g} to "
                f"{MOST_HARMONICS / period_s:.4g}, which is {FEWEST_HARMONICS} to "
                f"{MOST_HARMONICS} harmonics of the {period_s:g} s period"
            )
