"""How far each harmonic carries, and where it shows the target."""

from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Complex, Index, Real
from csemrt.planning._forward import transfer_function
from csemrt.planning._model import Model
from csemrt.planning._noise import NoiseSpectrum, absolute_error, total_error
from csemrt.waveforms import SwitchTable

FARTHEST_M = 100e3


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Acquisition:
    """What sets the error bars, apart from the waveform."""

    noise: NoiseSpectrum
    moment_am: float
    stack_s: float
    relative_error: float

    def sigma(self, freqs_hz: Real, amplitudes: Real) -> Real:
        """The absolute error [frequency] of harmonics with these amplitudes."""
        return absolute_error(self.noise.at(freqs_hz), amplitudes, self.moment_am, self.stack_s)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Reach:
    """Each harmonic's noise, range and anomaly.

    Arrays are [harmonic], or [harmonic, offset] for ``tf`` and ``anomaly``. ``anomaly`` is the
    target's effect on the TF in units of the total error, None with no target. ``range_m`` is NaN
    if the harmonic is never detected, and ``FARTHEST_M`` at most.
    """

    harmonics: Index
    freqs_hz: Real
    amplitudes: Real
    asd: Real
    sigma: Real
    range_m: Real
    offsets_m: Real
    tf: Complex
    anomaly: Real | None


def strongest_harmonics(table: SwitchTable, count: int) -> Index:
    """A table's strongest harmonics, in rising order. Of two that are equal, the lower wins."""
    harmonics = np.arange(1, 257)
    amplitudes = np.abs(table.spectrum(harmonics)).round(9)
    best = np.argsort(-amplitudes, kind="stable")[:count]
    return np.sort(harmonics[best[amplitudes[best] > 0]])


def reach(
    model: Model, table: SwitchTable, harmonics: Index, acquisition: Acquisition, snr: float
) -> Reach:
    """Find the farthest offset at which each harmonic's amplitude is ``snr`` times its σ."""
    freqs_hz, amplitudes = harmonics / table.period_s, np.abs(table.spectrum(harmonics))
    sigma = acquisition.sigma(freqs_hz, amplitudes)
    offsets_m = np.geomspace(min(model.transmitter.length_m, 1000.0), FARTHEST_M, 600)
    component = acquisition.noise.component
    tf = transfer_function(model, freqs_hz, offsets_m, component)
    anomaly = None
    if model.has_target:
        background = transfer_function(model.without_target(), freqs_hz, offsets_m, component)
        error = total_error(tf, sigma[:, None], acquisition.relative_error)
        anomaly = np.abs(tf - background) / error
    return Reach(
        harmonics=harmonics,
        freqs_hz=freqs_hz,
        amplitudes=amplitudes,
        asd=acquisition.noise.at(freqs_hz),
        sigma=sigma,
        range_m=np.array([extent(offsets_m, row, snr)[1] for row in np.abs(tf) / sigma[:, None]]),
        offsets_m=offsets_m,
        tf=tf,
        anomaly=anomaly,
    )


def extent(offsets_m: Real, curve: Real, threshold: float) -> tuple[float, float]:
    """The nearest and farthest offsets at which a positive curve reaches a threshold, or NaN.

    A notch between them, where the air wave cancels the seabed's field, does not end the range.
    """
    above = np.flatnonzero(curve >= threshold)
    if not above.size:
        return np.nan, np.nan

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(curve):
            return float(offsets_m[inside])
        levels = np.log(np.maximum(curve[[outside, inside]], 1e-300))
        return float(np.interp(np.log(threshold), levels, offsets_m[[outside, inside]]))

    return crossing(above[0], above[0] - 1), crossing(above[-1], above[-1] + 1)
