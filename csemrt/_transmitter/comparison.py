"""Compares measured current with its table, and keeps a snapshot of its shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import CsemrtError
from csemrt.waveforms import SwitchTable

# The band compared, as a fraction of the sample rate: below any anti-alias filter's corner.
_BAND = 0.3
_OVERSAMPLING = 8
# Judgements. A 10 ms rise time leaves 1 % of waveform D unexplained, and the nearest wrong pair
# of built-in waveforms, square and cox, 30 %.
_UNEXPLAINED = 0.1
_LEAST_MATCH = 0.3
_TIE = 0.02

# A judgement: a real lag is milliseconds, and a snapshot that was never aligned is anywhere.
_MOST_OFFSET = 0.02  # of the period


@dataclass(frozen=True, slots=True)
class Comparison:
    """The best fit of ``current_a`` · table(t − ``offset_s``); reversed polarity is negative.

    ``match`` is the fraction of the power that the fit explains, and ``enough`` the least that
    the right waveform should reach at this sample rate.
    """

    current_a: float
    offset_s: float
    match: float
    enough: float


def compare(
    samples: Real, rate_hz: float, first_s: float, table: SwitchTable, periods: int
) -> Comparison | None:
    """Fit ``periods`` whole periods, whose first sample is ``first_s`` after their start.

    A symmetric waveform upside down is also that waveform half a period late. Of fits that are
    equally good, the one with the smallest offset is taken. Returns None if the samples are too
    sparse to show the waveform's shape.
    """
    span_s = periods * table.period_s
    size = round(span_s * rate_hz)
    expected, enough = _expected(table, int(_BAND * size / periods))
    if enough < _LEAST_MATCH:
        return None
    # Where the span is not a whole number of samples, resample so that it is.
    places = np.arange(size) * (span_s * rate_hz / size)
    measured = np.fft.rfft(np.interp(places, np.arange(samples.size), samples)) * (2 / size)
    n = np.arange(1, expected.size + 1)
    cross = measured[n * periods] * np.exp(-2j * np.pi * n * first_s / table.period_s)
    cross *= expected.conj()

    lags = _OVERSAMPLING * 2 ** (2 * expected.size).bit_length()
    power = np.sum(np.abs(expected) ** 2) + 2 * table.mean**2
    fits = np.fft.irfft(np.append(2 * measured[0].real * table.mean, cross), lags)
    fits *= lags / 2 / power
    strength = np.abs(fits)
    peaks = np.flatnonzero(
        (strength >= np.maximum(np.roll(strength, 1), np.roll(strength, -1)))
        & (strength >= (1 - _TIE) * strength.max())
    )
    shifts = (peaks + lags // 2) % lags - lags // 2
    shift = shifts[np.abs(shifts).argmin()]
    total = np.sum(np.abs(measured[1 : n[-1] * periods + 1]) ** 2) + measured[0].real ** 2 / 2
    return Comparison(
        current_a=float(fits[shift]),
        offset_s=float(shift / lags * table.period_s),
        match=float(fits[shift] ** 2 * power / total) if total else 0.0,
        enough=enough,
    )


@lru_cache(maxsize=8)
def _expected(table: SwitchTable, highest: int) -> tuple[Complex, float]:
    """The table's harmonics in the band, and the match to be expected of the right waveform.

    A recorder with no anti-alias filter folds some of the power above the band into it.
    """
    spectrum = table.spectrum(np.arange(1, highest + 1))
    in_band = np.sum(np.abs(spectrum) ** 2) / 2 + table.mean**2
    return spectrum, 1 - _UNEXPLAINED - (table.duty - in_band) / in_band if in_band else 0.0


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A short recording of the current's shape, scaled to a peak of one.

    ``levels`` holds whole periods. The first is ``first_s`` after the start of a period.
    """

    levels: Real
    rate_hz: float
    first_s: float
    period_s: float

    @classmethod
    def of(
        cls, t_s: Real, current: Real, period_s: float, reading: float | None = None
    ) -> "Snapshot":
        """Scale a recording by the ``reading`` taken then, or by its typical level while on."""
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
