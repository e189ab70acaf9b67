"""Which waveform shows the target best, in this noise."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Index, Real
from csemrt._core.errors import CsemrtError
from csemrt._transmitter.schedule import Limits
from csemrt.planning._forward import dense_transfer_function
from csemrt.planning._model import Model
from csemrt.planning._noise import total_error
from csemrt.planning._reach import Acquisition
from csemrt.waveforms import SwitchTable, search, switch_table
from csemrt.waveforms._builtin import USUAL_CLOCK_HZ

_HARMONICS = np.arange(1, 65)
_NAMED = ("square", "D", "cox", "prbs4", "prbs5", "prbs7")
_WEAKEST = 0.02  # of the peak current: a weaker harmonic is not worth processing


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Candidate:
    """A waveform, and how well its best harmonics show the target.

    ``anomalies`` [harmonic] is the target's effect in σ, as an RMS over the offsets.
    """

    table: SwitchTable
    harmonics: Index
    anomalies: Real

    @property
    def name(self) -> str:
        return self.table.name or "designed"

    @property
    def score(self) -> float:
        """The anomaly in σ of all the harmonics together."""
        return float(np.linalg.norm(self.anomalies))


class _Target:
    """The target's effect at the harmonics of one period."""

    def __init__(
        self, model: Model, offsets_m: Real, period_s: float, acquisition: Acquisition
    ) -> None:
        self._acquisition, self._freqs_hz = acquisition, _HARMONICS / period_s
        where = (self._freqs_hz, offsets_m, acquisition.noise.component)
        self._tf = dense_transfer_function(model, *where)
        self._effect = np.abs(self._tf - dense_transfer_function(model.without_target(), *where))

    def anomalies(self, amplitudes: Real) -> Real:
        """[harmonic]; zero where the harmonic is too weak or the noise was not measured."""
        absolute = self._acquisition.sigma(self._freqs_hz, np.maximum(amplitudes, _WEAKEST))
        error = total_error(self._tf, absolute[:, None], self._acquisition.relative_error)
        rms = np.sqrt(np.mean((self._effect / error) ** 2, axis=1))
        return np.where(amplitudes >= _WEAKEST, np.nan_to_num(rms), 0.0)

    def evaluate(self, table: SwitchTable, count: int) -> Candidate:
        anomalies = self.anomalies(np.abs(table.spectrum(_HARMONICS)))
        best = np.sort(np.argsort(-anomalies)[:count])
        best = best[anomalies[best] > 0]
        return Candidate(table=table, harmonics=_HARMONICS[best], anomalies=anomalies[best])


def rank(
    model: Model,
    offsets_m: Real,
    periods_s: Sequence[float],
    acquisition: Acquisition,
    limits: Limits,
    count: int,
) -> list[Candidate]:
    """Rank the named waveforms and one designed for each period, the best first.

    Each is scored on its ``count`` best harmonics. Counting them all would let a PRBS average down
    an error of position or calibration that its harmonics in truth share.
    """
    ranked = []
    for period_s in periods_s:
        target = _Target(model, offsets_m, period_s, acquisition)
        named = [target.evaluate(table, count) for table in _named(period_s, limits)]
        designed = [target.evaluate(t, count) for t in _designed(target, period_s, limits, count)]
        best = max(designed, key=lambda each: each.score, default=None)
        is_new = best and all(abs(best.score - each.score) > 1e-9 * best.score for each in named)
        ranked += [*named, best] if best and is_new else named
    ranked = [each for each in ranked if each.score > 0]
    if not ranked:
        raise CsemrtError(
            "no waveform of these periods fits the transmitter's limits and the band in which "
            "the noise is known: try other periods"
        )
    return sorted(ranked, key=lambda each: -each.score)


def _named(period_s: float, limits: Limits) -> Iterator[SwitchTable]:
    for name in _NAMED:
        with suppress(CsemrtError):  # it does not fit the clock or the limits at this period
            clock_hz, gap_s = limits.clock_hz or USUAL_CLOCK_HZ, limits.min_switch_time_s
            yield limits.admit(switch_table(name, period_s, clock_hz=clock_hz, gap_s=gap_s))


def _designed(
    target: _Target, period_s: float, limits: Limits, count: int
) -> Iterator[SwitchTable]:
    """Put the current into the best odd harmonic, the best two, and so on."""
    worth = target.anomalies(np.where(_HARMONICS % 2, 0.5, 0.0))
    order = np.argsort(-worth)[: min(count, 8, np.count_nonzero(worth))]
    for size in range(1, len(order) + 1):
        weights = {int(_HARMONICS[i]): float(worth[i] / worth.max()) for i in order[:size]}
        with suppress(CsemrtError):  # a harmonic is too quick for the shortest pulse
            table = search(
                period_s,
                weights,
                clock_hz=limits.clock_hz or USUAL_CLOCK_HZ,
                min_time_s=limits.min_time_s,
                gap_s=limits.min_switch_time_s,
                method="dynamic",
            ).table
            yield limits.admit(table)
