"""Connell & Key's noise model: their eqs 1 to 3."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import Noise
from csemrt.planning._forward import Component
from csemrt.planning._model import Model

# The paper draws its noise curves (Fig. 4) and gives no numbers. These are our approximations.
_ELECTRONICS_V = 1e-9  # per √Hz: amplifier and electrodes
_SHALLOW_M, _DEEP_M = 109.0, 1685.0  # the depths of the paper's two receivers
_STEEPEST = 3.0  # power of the period at which the sea's noise is taken to rise
_PRESET_FREQS_HZ = np.geomspace(1e-4, 1e4, 321)


@dataclass(frozen=True, slots=True, eq=False)
class NoiseSpectrum:
    """Eₙ(f): one-sided amplitude spectral density [frequency], and words for where it is from."""

    freqs_hz: Real
    asd: Real
    origin: str
    component: Component = "inline"

    def at(self, freqs_hz: ArrayLike) -> Real:
        """Interpolate on logarithmic axes. Outside the band the noise is unknown: NaN."""
        wanted, known = np.log(np.asarray(freqs_hz, float)), np.log(self.freqs_hz)
        inside = (wanted >= known[0] - 1e-9) & (wanted <= known[-1] + 1e-9)
        return np.where(inside, np.exp(np.interp(wanted, known, np.log(self.asd))), np.nan)


def preset_noise(model: Model) -> NoiseSpectrum:
    """Eq. 2 for the model's water depth and receiver dipole.

    The environment's part falls exponentially with depth between a shallow and a deep curve, as
    in the paper, and stays at the nearer one beyond them. There is no swell peak.
    """
    f = _PRESET_FREQS_HZ
    shallow = 1e-10 * 20 / np.hypot(f, 1e-3)
    deep = np.minimum(1e-10 * (0.3 / np.hypot(f, 3e-3)) ** 2, shallow)
    share = np.clip((model.sea.depth_m - _SHALLOW_M) / (_DEEP_M - _SHALLOW_M), 0, 1)
    environment = shallow ** (1 - share) * deep**share
    asd = environment + _ELECTRONICS_V / model.receiver.dipole_m
    return NoiseSpectrum(f, asd, f"an approximate preset for {model.sea.depth_m:g} m of water")


def measured_noise(spectra: Sequence[Noise], origin: str, component: Component) -> NoiseSpectrum:
    """The median of stacks' spectra, on the last one's frequencies.

    The median passes over the few stacks in which the antenna was close or the receiver was hit.
    Nothing is measured below the survey's fundamental, where longer waveforms send most, so the
    spectrum's slope is continued for a decade.
    """
    freqs_hz = spectra[-1].freqs_hz
    alike = np.array([each.asd for each in spectra if np.array_equal(each.freqs_hz, freqs_hz)])
    known = (freqs_hz > 0) & (alike > 0).any(axis=0)
    if not known.any():
        raise CsemrtError(f"the noise {origin} is zero or unknown: choose another channel")
    asd = np.nanmedian(np.where(alike > 0, alike, np.nan)[:, known], axis=0)
    freqs_hz = freqs_hz[known]
    low = freqs_hz <= 4.01 * freqs_hz[0]
    slope = np.polyfit(np.log(freqs_hz[low]), np.log(asd[low]), 1)[0] if low.sum() > 1 else 0.0
    below = asd[0] * 10 ** np.clip(-slope, 0, _STEEPEST)
    origin += f", extrapolated below {freqs_hz[0]:.3g} Hz"
    return NoiseSpectrum(np.r_[freqs_hz[0] / 10, freqs_hz], np.r_[below, asd], origin, component)


def after_subtraction(noise: NoiseSpectrum, freqs_hz: Real, left: Real) -> NoiseSpectrum:
    """Scale a spectrum by the share that MT subtraction ``left`` at some rising frequencies.

    Above them MT fades and the instrument's noise does not, so no further fall is assumed.
    """
    share = np.exp(np.interp(np.log(noise.freqs_hz), np.log(freqs_hz), np.log(left)))
    floor = np.fmin(noise.asd, noise.at(freqs_hz[-1]) * left[-1])
    asd = np.where(noise.freqs_hz > freqs_hz[-1], floor, share * noise.asd)
    return replace(noise, asd=asd, origin=f"{noise.origin}, after MT subtraction")


def absolute_error(asd: Real, amplitudes: Real, moment_am: float, stack_s: float) -> Real:
    """Eq. 1: σ of a TF's real or imaginary part, for harmonics of these relative amplitudes."""
    return asd / (moment_am * amplitudes * math.sqrt(stack_s))


def total_error(tf: Complex, absolute: Real, relative: float) -> Real:
    """Eq. 3 as a σ: its two terms are independent, so they add in quadrature."""
    return np.asarray(np.hypot(relative * np.abs(tf), absolute))
