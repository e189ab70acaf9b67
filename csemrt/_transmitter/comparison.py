"""How a stretch of measured current compares with the table that should be running."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from csemrt._arrays import Complex, Real
from csemrt.waveforms import SwitchTable

# The band compared, as a fraction of the sample rate: below any anti-alias filter's corner.
_BAND = 0.3
_OVERSAMPLING = 8
# Judgements. A 10 ms rise time leaves 1 % of waveform D unexplained, and the nearest wrong pair
# of built-in waveforms, square and cox, 30 %.
_UNEXPLAINED = 0.1
_LEAST_TELLING = 0.3
_TIE = 0.02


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
    if enough < _LEAST_TELLING:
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
