"""A short recording of the current, which stands for its shape all through a line."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Complex, Real
from csemrt._errors import CsemrtError
from csemrt._transmitter.comparison import compare
from csemrt.waveforms import SwitchTable

# A judgement: a real lag is milliseconds, and a snapshot that was never aligned is anywhere.
_MOST_OFFSET = 0.02  # of the period


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Whole periods of ``levels``, the first of them ``first_s`` after the start of a period."""

    levels: Real
    rate_hz: float
    first_s: float
    period_s: float

    @classmethod
    def of(
        cls, t_s: Real, current: Real, period_s: float, reading: float | None = None
    ) -> "Snapshot":
        """Divide by the ``reading`` taken at the time, or else by the typical level while on."""
        step_s = (t_s[-1] - t_s[0]) / (len(t_s) - 1) if len(t_s) > 1 else 0.0
        if step_s <= 0 or np.abs(t_s - t_s[0] - step_s * np.arange(len(t_s))).max() > step_s / 2:
            raise CsemrtError("its times must rise in even steps, with no sample missing")
        periods = math.floor((len(t_s) + 0.5) * step_s / period_s)
        if not periods:
            raise CsemrtError(f"it lasts {len(t_s) * step_s:g} s, under one {period_s:g} s period")
        current = current[: round(periods * period_s / step_s)]
        size = np.abs(current)
        if not size.any():
            raise CsemrtError("it holds no current")
        peak = reading or np.median(size[size > np.quantile(size, 0.99) / 2])
        return cls(current / peak, 1 / step_s, float(t_s[0]), period_s)

    def spectrum(self, harmonics: Sequence[int]) -> Complex:
        """As `SwitchTable.spectrum`."""
        if max(harmonics) / self.period_s >= self.rate_hz / 2:
            raise CsemrtError(f"at {self.rate_hz:g} Hz it cannot show harmonic {max(harmonics)}")
        turns = (self.first_s + np.arange(len(self.levels)) / self.rate_hz) / self.period_s
        return np.array(
            [2 * np.mean(self.levels * np.exp(-2j * np.pi * n * turns)) for n in harmonics]
        )

    def require_like(self, table: SwitchTable) -> None:
        """Refuse a snapshot that would put a wrong phase on every stack."""
        periods = round(len(self.levels) / self.rate_hz / self.period_s)
        fit = compare(self.levels, self.rate_hz, self.first_s, table, periods)
        if fit is None or fit.match < fit.enough:
            raise CsemrtError(f"it is not a recording of {table.name or 'the table'}")
        if fit.current_a < 0:
            raise CsemrtError(
                "it is the table upside down: reverse it, or align it with the period"
            )
        if abs(fit.offset_s) > _MOST_OFFSET * self.period_s:
            raise CsemrtError(
                f"it is not aligned: the waveform starts near time_s = {fit.offset_s:.3f}, not at 0"
            )
