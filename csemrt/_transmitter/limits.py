"""What a transmitter is declared able to do."""

import math
from dataclasses import dataclass

from csemrt._errors import CsemrtError
from csemrt.waveforms import SwitchTable

_SLACK = 1e-9  # for rounding in a limit that is met exactly


@dataclass(frozen=True, kw_only=True)
class Limits:
    """``max_mean`` and ``max_duty`` are fractions; ``min_time_s`` is the shortest pulse."""

    clock_hz: float | None = None
    max_mean: float = 0.0
    max_duty: float = 1.0
    min_time_s: float = 0.0
    min_switch_time_s: float = 0.0
    min_period_s: float = 0.0
    max_period_s: float = math.inf
    max_segments: int | None = None

    def admit(self, table: SwitchTable) -> SwitchTable:
        """The same waveform in the transmitter's own ticks, or an error with every reason."""
        reasons = self._exceeded(table)
        scale = (self.clock_hz or table.clock_hz) / table.clock_hz
        lengths = [ticks * scale for ticks, _ in table.segments]
        if not all(math.isclose(ticks, round(ticks), rel_tol=_SLACK) for ticks in lengths):
            reasons.append(_off_the_ticks(table, self.clock_hz or table.clock_hz))
        if reasons:
            what = f"waveform {table.name}" if table.name else "the table"
            raise CsemrtError(f"{what} is beyond the transmitter's limits: {'; '.join(reasons)}")
        segments = tuple((round(ticks * scale), level) for ticks, level in table.segments)
        return SwitchTable(segments, self.clock_hz or table.clock_hz, table.name)

    def _exceeded(self, table: SwitchTable) -> list[str]:
        most = [
            ("mean", abs(table.mean), "max_mean", self.max_mean),
            ("duty", table.duty, "max_duty", self.max_duty),
            ("period", table.period_s, "max_period_s", self.max_period_s),
            ("length", len(table.segments), "max_segments", self.max_segments or math.inf),
        ]
        least = [
            ("shortest pulse", table.shortest_s, "min_time_s", self.min_time_s),
            ("time off at a reversal", table.gap_s, "min_switch_time_s", self.min_switch_time_s),
            ("period", table.period_s, "min_period_s", self.min_period_s),
        ]
        return [
            f"its {what}, {value:.6g}, is over {key} = {limit:g}"
            for what, value, key, limit in most
            if value > limit * (1 + _SLACK)
        ] + [
            f"its {what}, {value:.6g}, is under {key} = {limit:g}"
            for what, value, key, limit in least
            if value < limit * (1 - _SLACK)
        ]


def _off_the_ticks(table: SwitchTable, clock_hz: float) -> str:
    lengths = [ticks for ticks, _ in table.segments]
    step_s = sum(lengths) // math.gcd(*lengths) / clock_hz
    nearest_s = max(round(table.period_s / step_s), 1) * step_s
    return (
        f"its switches do not fall on ticks of clock_hz = {clock_hz:g} (the nearest period at "
        f"which this shape does is {nearest_s:.10g} s)"
    )
