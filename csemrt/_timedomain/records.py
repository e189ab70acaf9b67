"""A stack's step and impulse responses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csemrt._arrays import Real
from csemrt._timedomain.synthesis import Synthesis


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class ChannelResponse:
    """One channel's responses and their standard errors [time], NaN if not estimated.

    The step is in ``units``, and the impulse in ``units`` per second. Errors at nearby times are
    not independent. ``gain`` [frequency] is the Wiener filter: one where the signal is clear of
    the noise. ``flags`` is empty when all is well.
    """

    step: Real
    step_sigma: Real
    impulse: Real
    impulse_sigma: Real
    gain: Real
    units: str
    windows: int
    outliers: tuple[int, ...] = ()
    flags: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class TimeResponse:
    """The field after a unit moment is switched on, and its rate of change.

    Both are smoothed by the band limit and wrapped by the waveform's period: `predict` does the
    same to a model. ``odd_only`` says that the current had no even harmonics. ``moved_m`` is how
    far the antenna moved against the receiver during the stack, None without navigation.
    """

    period_s: float
    bandwidth_hz: float
    odd_only: bool
    channels: Mapping[str, ChannelResponse]
    moved_m: float | None = None
    flags: tuple[str, ...] = ()

    @property
    def times_s(self) -> Real:
        """From the switch until just before the response wraps."""
        return self._synthesis.times_s

    @property
    def freqs_hz(self) -> Real:
        """The harmonics that the responses are made of."""
        return self._synthesis.freqs_hz

    def predict(self, tf: ArrayLike) -> tuple[Real, Real]:
        """The step and impulse [time] that one would measure of this TF [frequency]."""
        values = np.asarray(tf, complex)
        return self._synthesis.step(values), self._synthesis.impulse(values)

    @property
    def _synthesis(self) -> Synthesis:
        return Synthesis(self.period_s, self.bandwidth_hz, self.odd_only)
