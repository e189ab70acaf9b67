"""Tests references for leakage of the transmitter's signal: a steady line at its harmonics.

The line is sought in what the other stations do not explain of a station. The natural field
cancels there, so that a line far beneath it shows, as it would in every receiver cleaned with it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Complex, Index, Real
from csemrt._mt.modes import ReferenceModes
from csemrt._mt.segments import LEAST_ORDER, ReferenceSegment
from csemrt._signal.trend import Basis, power

LOOK_BACK = 8  # segments
_FEWEST_WINDOWS = 7
_OVERLAP = 4 / 3  # how much a mean's variance grows because neighbouring windows share noise
# A sequential test, from now backwards, of noise alone against this many times its power. The
# bounds are log-likelihood ratios: judgements, which take a reference back in about two segments.
_LEAK_POWER = 2.5
_CONTAMINATED, _CLEAN = 18.0, -3.5
_CLEARLY_MORE = 25.0  # of the score: else two stations merely disagree, and either may be wrong


class _Evidence(NamedTuple):
    """One segment's test statistics.

    ``line`` [harmonic, channel] is in standard errors; ``ratio`` [station] is a log-likelihood
    ratio.
    """

    line: Complex
    ratio: Real


class LeakageTest:
    """Tests reference channels for the transmitter's signal, given the station of each."""

    def __init__(
        self, modes: ReferenceModes, stations: Index, segments: Sequence[ReferenceSegment]
    ) -> None:
        self._modes, self._segments = modes, segments
        self._stations, place = np.unique(stations, return_inverse=True)
        self._members = np.eye(len(self._stations))[place]
        precision = modes.precision(np.ones(len(stations), bool))[: segments[0].sent.shape[1]]
        own = precision * (stations == stations[:, None])
        own = (own + own.conj().swapaxes(1, 2)) / 2
        self._unexplained = np.linalg.solve(np.linalg.cholesky(own), precision)
        self._past: dict[int, _Evidence | None] = {}

    def contaminated(self, now: ReferenceSegment, earlier: int, suspects: set[int]) -> list[int]:
        """The station with the most leakage, or several that cannot be told apart, or none.

        The first ``earlier`` segments lie before ``now``. ``suspects`` are named in preference.
        """
        total = np.zeros(len(self._stations))
        undecided = np.ones(len(total), bool)
        lines = []
        for evidence in (
            self._evidence(now),
            *map(self._past_evidence, range(earlier)[::-1][:LOOK_BACK]),
        ):
            if evidence is not None:
                lines.append(evidence.line)
                total += evidence.ratio * undecided
                undecided &= (total > _CLEAN) & (total < _CONTAMINATED)
        flagged = np.flatnonzero(total >= _CONTAMINATED)
        if likely := [number for number in flagged if self._stations[number] in suspects]:
            flagged = np.array(likely)
        if len(flagged) < 2:
            return list(self._stations[flagged].tolist())
        # A true line adds up from segment to segment, however long it has been there.
        spans = np.arange(1, len(lines) + 1)[:, None]
        score = (power(np.cumsum(lines, axis=0)).sum(axis=1) / spans - len(lines[0])).sum(axis=0)
        score = (score @ self._members)[flagged]
        tied = score > max(0.8 * score.max(), score.max() - _CLEARLY_MORE * np.sqrt(len(lines)))
        tied[score.argmax()] = True
        return list(self._stations[flagged[tied]].tolist())

    def _past_evidence(self, segment: int) -> _Evidence | None:
        if segment not in self._past:
            self._past[segment] = self._evidence(self._segments[segment])
        return self._past[segment]

    def _evidence(self, segment: ReferenceSegment) -> _Evidence | None:
        used = np.asarray(segment.calm.all(axis=0))
        if used.sum() < _FEWEST_WINDOWS:
            used = np.asarray(segment.whole.all(axis=0))
        count, sent = int(used.sum()), segment.sent[0]
        if count < _FEWEST_WINDOWS or not sent.any():
            return None
        values = self._modes.standardise(segment.values[:, : len(sent)].transpose(1, 0, 2))
        measured = (values != 0).any(axis=2) & sent[:, None]
        values = self._unexplained @ values * measured[..., None]
        basis = Basis.on(np.arange(len(used), dtype=np.float64), used[None].astype(float))
        trend = basis.values[0, : LEAST_ORDER + 1] * used
        scatter = power(values * used - values @ trend.T @ trend).sum(axis=2)
        # [harmonic, station]. A noisy minute must not pass for a line, nor a short training.
        lines = measured @ self._members
        level = scatter @ self._members / np.maximum(lines * (count - LEAST_ORDER - 1), 1)
        dof = self._modes.dof
        var_inflation = _OVERLAP * dof / max(dof - len(self._members), 1)
        line = values @ used / np.sqrt(count * var_inflation)
        excess = power(line) @ self._members / np.maximum(level, 1)
        return _Evidence(
            line, (excess * (1 - 1 / _LEAK_POWER) - lines * np.log(_LEAK_POWER)).sum(axis=0)
        )
