"""Checks the measured current against the table, by the time in the data."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.utc import NS
from csemrt._transmitter.comparison import compare
from csemrt._transmitter.entries import ScheduleEntry, exact_period_ns, in_force, origin_of
from csemrt.waveforms import SwitchTable

CURRENT_FAULTS = (
    "wrong_waveform",
    "reversed_polarity",
    "timing_offset",
    "low_current",
    "current_while_off",
)

# Judgements. Two checks in a row must agree, so that one transient raises and clears nothing.
_AGREEING = 2
_SETTLING_NS = NS // 2  # after a change
_SHORTEST_S, _FEWEST_SAMPLES, _MOST_SAMPLES = 1.0, 100, 2**20
_LOW_OF_DECLARED, _LOW_OF_SEEN, _OFF_SHARE = 0.8, 0.5, 0.02
_OFF_A = 5.0  # while nothing is known of the full current
_OFFSET_SAMPLES = 0.6  # an edge is seen up to half a sample from where it was


@dataclass(frozen=True, slots=True, kw_only=True)
class Tolerances:
    """The thresholds of the current's alarms.

    ``current_a`` is the nominal peak. What is None follows from it, or from the most seen.
    """

    current_a: float | None = None
    low_current_a: float | None = None
    off_current_a: float | None = None
    max_offset_s: float = 0.01


@dataclass(frozen=True, slots=True)
class CurrentMeasurement:
    """The latest measurement of the current.

    ``match`` is the share of its power that the table fits.
    """

    t_ns: int
    current_a: float
    match: float | None = None
    offset_s: float | None = None


class CurrentCheck:
    """Compares the measured current with the schedule, and keeps the faults that it finds.

    ``faults`` maps each of `CURRENT_FAULTS` that now holds to a sentence. A gap changes nothing.
    ``entries`` says what should be running, and may be replaced at any time.
    """

    def __init__(self, tolerances: Tolerances, origin_ns: int = 0) -> None:
        self.entries: Sequence[ScheduleEntry] = ()
        self.faults: dict[str, str] = {}
        self.measurement: CurrentMeasurement | None = None
        self._tolerances, self._origin_ns = tolerances, origin_ns
        self._disagreements: Counter[str] = Counter()
        self._seen_a = self._previous_a = 0.0
        self._parts: list[Real] = []
        self._t0_ns, self._rate_hz, self._size = 0, 0.0, 0

    def add_samples(self, t0_ns: int, rate_hz: float, amperes: Real) -> None:
        """Take the next samples of the current's waveform, at their true time."""
        late = (t0_ns - self._t0_ns) * rate_hz / NS - self._size
        if rate_hz == self._rate_hz and -10 * rate_hz < late < -0.5:
            amperes = amperes[round(-late) :]  # a repeat, or an overlap
        elif rate_hz != self._rate_hz or abs(late) > 0.5:
            self._parts, self._t0_ns, self._rate_hz, self._size = [], t0_ns, rate_hz, 0
        if amperes.size:
            self._parts.append(amperes)
            self._size += amperes.size
        while used := self._check_stretch():
            self._parts = [self._joined()[used:]]
            self._t0_ns += round(used * NS / rate_hz)
            self._size -= used

    def add_reading(self, t_ns: int, amperes: float) -> None:
        """Take a slow reading of the peak current, which says nothing of its shape."""
        entry = in_force(self.entries, t_ns)
        if entry and t_ns - entry.from_ns > _SETTLING_NS and math.isfinite(amperes):
            self.measurement = CurrentMeasurement(t_ns, amperes)
            self._update_faults(self._level_faults(abs(amperes), on=entry.table is not None))

    def _joined(self) -> Real:
        return self._parts[0] if len(self._parts) == 1 else np.concatenate(self._parts)

    def _check_stretch(self) -> int:
        """Check the earliest samples, if there are enough. Returns how many are done with."""
        rate_hz, entry = self._rate_hz, in_force(self.entries, self._t0_ns)
        if entry is None:
            return self._size
        table = entry.table
        period_s = table.period_s if table else _SHORTEST_S
        periods = math.ceil(max(_SHORTEST_S, _FEWEST_SAMPLES / rate_hz) / period_s)
        size = math.ceil(periods * period_s * rate_hz)
        if size > _MOST_SAMPLES:
            return self._size
        if (unsettled_ns := entry.from_ns + _SETTLING_NS - self._t0_ns) > 0:
            return min(math.ceil(unsettled_ns * rate_hz / NS), self._size)
        if self._size < size:
            return 0
        end_ns = self._t0_ns + round(size * NS / rate_hz)
        samples = self._joined()[:size]
        if in_force(self.entries, end_ns - 1) is entry and np.isfinite(samples).all():
            rms_a = math.sqrt(np.mean(samples**2))
            if table is None:
                self.measurement = CurrentMeasurement(end_ns, rms_a)
                self._update_faults(self._level_faults(rms_a, on=False))
            else:
                since_ns = self._t0_ns - origin_of(entry, self._origin_ns)
                first_s = float(since_ns % exact_period_ns(table)) / NS
                self._update_faults(
                    self._shape_faults(samples, rms_a, first_s, table, periods, end_ns)
                )
        return size

    def _shape_faults(
        self,
        samples: Real,
        rms_a: float,
        first_s: float,
        table: SwitchTable,
        periods: int,
        t_ns: int,
    ) -> dict[str, str]:
        fit = compare(samples, self._rate_hz, first_s, table, periods)
        if fit is None or fit.match < fit.enough:
            self.measurement = CurrentMeasurement(t_ns, rms_a, fit.match if fit else None)
            if rms_a <= self._off_a():
                return {"low_current": f"no current ({rms_a:.3g} A rms), but it should be on"}
            if fit is None:
                return self._level_faults(rms_a / math.sqrt(table.duty), on=True)
            what = f"waveform {table.name}" if table.name else "the table"
            return {"wrong_waveform": f"the current is not {what}: it fits {fit.match:.0%}"}
        self.measurement = CurrentMeasurement(t_ns, fit.current_a, fit.match, fit.offset_s)
        faults = self._level_faults(abs(fit.current_a), on=True)
        if fit.current_a < 0:
            faults["reversed_polarity"] = "the current is the table upside down"
        if abs(fit.offset_s) > max(self._tolerances.max_offset_s, _OFFSET_SAMPLES / self._rate_hz):
            way = "after" if fit.offset_s > 0 else "before"
            faults["timing_offset"] = (
                f"the current switches {abs(fit.offset_s) * 1e3:.0f} ms {way} the table says"
            )
        return faults

    def _level_faults(self, amperes: float, *, on: bool) -> dict[str, str]:
        if not on:
            flowing = amperes > self._off_a()
            return (
                {"current_while_off": f"{amperes:.4g} A flows, but it should be off"}
                if flowing
                else {}
            )
        self._seen_a = max(self._seen_a, min(amperes, self._previous_a))
        self._previous_a = amperes
        nominal_a, low_a = self._tolerances.current_a, self._tolerances.low_current_a
        if low_a is None:
            low_a = _LOW_OF_DECLARED * nominal_a if nominal_a else _LOW_OF_SEEN * self._seen_a
        if amperes < low_a or not amperes:
            return {"low_current": f"the current is {amperes:.4g} A; the least is {low_a:.4g} A"}
        return {}

    def _off_a(self) -> float:
        if self._tolerances.off_current_a is not None:
            return self._tolerances.off_current_a
        return _OFF_SHARE * (self._tolerances.current_a or self._seen_a) or _OFF_A

    def _update_faults(self, found: dict[str, str]) -> None:
        for fault in CURRENT_FAULTS:
            agrees = (fault in found) == (fault in self.faults)
            self._disagreements[fault] = 0 if agrees else self._disagreements[fault] + 1
            if agrees or self._disagreements[fault] >= _AGREEING:
                self._disagreements[fault] = 0
                if fault in found:
                    self.faults[fault] = found[fault]
                else:
                    self.faults.pop(fault, None)
