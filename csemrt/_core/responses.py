"""A stack's step and impulse responses, and their synthesis from harmonics.

A periodic source samples the spectrum, which wraps the response. With every harmonic (a PRBS) the
impulse response becomes Σ h(t + kT); with odd ones alone (a square wave), Σ (−1)ᵏ h(t + kT/2).
Zero frequency is never measured, since electrodes have offsets of their own. Causality stands in
for it: both responses are taken as zero just before the switch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from csemrt._core.arrays import Complex, Index, Real

# The taper smears an impulse over ±1/bandwidth. Three times as far out, 0.2 % of it is left.
_GUARD_CYCLES = 3.0


@dataclass(frozen=True, slots=True)
class _Kernel:
    """What each harmonic adds to a trace: Re(tf · (wave · exp(iωt) − level − slope · t))."""

    wave: Complex
    level: Complex
    slope: Complex


@dataclass(frozen=True, slots=True)
class Synthesis:
    """The linear map from TFs [..., harmonic] to traces [..., time].

    The band ends at ``bandwidth_hz`` under a cos² taper, which halves the amplitude at half that
    frequency. A step response has the TF's units; an impulse response, those per second.
    """

    period_s: float
    bandwidth_hz: float
    odd_only: bool

    @property
    def harmonics(self) -> Index:
        end = math.ceil(round(self.bandwidth_hz * self.period_s, 6))
        return np.arange(1, end, 2 if self.odd_only else 1)

    @property
    def freqs_hz(self) -> Real:
        return self.harmonics / self.period_s

    @property
    def taper(self) -> Real:
        return np.cos(np.pi / 2 * self.freqs_hz / self.bandwidth_hz) ** 2

    @property
    def span_s(self) -> float:
        """The time after which the response wraps."""
        return self.period_s / 2 if self.odd_only else self.period_s

    @property
    def guard_s(self) -> float:
        """How long before a switch the band limit lets the response begin."""
        return min(_GUARD_CYCLES / self.bandwidth_hz, self.span_s / 8)

    @property
    def times_s(self) -> Real:
        """From the switch until the band limit lets the next one be felt."""
        count = round((self.span_s - self.guard_s) / self.period_s * self._samples)
        return np.arange(count + 1) * self.period_s / self._samples

    def step(self, tf: Complex) -> Real:
        """The field after a unit moment is switched on at time zero."""
        return self._trace(tf, self._step_kernel())

    def impulse(self, tf: Complex) -> Real:
        """The step response's rate of change."""
        return self._trace(tf, self._impulse_kernel())

    def step_var(self, var: Real) -> Real:
        """Propagate independent errors; ``var`` is that of each TF's real or imaginary part."""
        return self._variance(var, self._step_kernel())

    def impulse_var(self, var: Real) -> Real:
        return self._variance(var, self._impulse_kernel())

    @property
    def _samples(self) -> int:
        """In a period: four to a cycle of the band's end, so that straight lines can join them."""
        return 2 * math.ceil(round(2 * self.bandwidth_hz * self.period_s, 6))

    def _step_kernel(self) -> _Kernel:
        """Integrate each harmonic, and take off its least-squares line through the quiet time.

        Odd harmonics leave only the level open. With all of them the impulse response lacks its
        mean, which tilts the step, and finding the tilt takes a longer stretch.
        """
        omega = 2 * np.pi * self.freqs_hz
        begin_s = -2 * self.guard_s if self.odd_only else -self.period_s / 4
        centre_s, half_s = (begin_s - self.guard_s) / 2, (-begin_s - self.guard_s) / 2
        x, turn = omega * half_s, np.exp(1j * omega * centre_s)
        slope = 0 * turn if self.odd_only else 3 * turn * (np.sin(x) - x * np.cos(x)) / x**3
        level = turn / (1j * omega) * np.sin(x) / x - slope * centre_s
        weight = 2 / self.span_s * self.taper
        return _Kernel(weight / (1j * omega), weight * level, weight * slope)

    def _impulse_kernel(self) -> _Kernel:
        step = self._step_kernel()
        return _Kernel(2j * np.pi * self.freqs_hz * step.wave, step.slope, 0 * step.slope)

    def _trace(self, tf: Complex, kernel: _Kernel) -> Real:
        line = (tf @ kernel.level)[..., None] + (tf @ kernel.slope)[..., None] * self.times_s
        return np.asarray(self._sum_waves(tf * kernel.wave) - line.real)

    def _variance(self, var: Real, kernel: _Kernel) -> Real:
        """Σ var · |kernel|², multiplied out so that no [harmonic, time] array is needed."""
        wave, level, slope, t = kernel.wave, kernel.level, kernel.slope, self.times_s
        total = (
            (var @ (np.abs(wave) ** 2 + np.abs(level) ** 2))[..., None]
            + (var @ (2 * level * slope.conj()).real)[..., None] * t
            + (var @ np.abs(slope) ** 2)[..., None] * t**2
            - 2 * self._sum_waves(var * wave * level.conj())
            - 2 * self._sum_waves(var * wave * slope.conj()) * t
        )
        return np.asarray(np.maximum(total, 0.0))

    def _sum_waves(self, amplitudes: Complex) -> Real:
        """Re Σ amplitude · exp(iωt) at ``times_s``."""
        spectrum = np.zeros((*amplitudes.shape[:-1], self._samples // 2 + 1), complex)
        spectrum[..., self.harmonics] = amplitudes
        return np.fft.irfft(spectrum, norm="forward")[..., : len(self.times_s)] / 2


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
