"""All that the receivers record besides the transmitter.

The levels are our own choice: those of good seafloor instruments, during a magnetic storm.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from csemrt._core.arrays import Complex, Real
from csemrt_drivers._simulator.scene import Scene

_MU0 = 4e-7 * np.pi
_APPARENT_OHM_M = 1.5
_FILTER_S = 64
_SPIKE_EVERY_S = 50.0
_SPIKE_WIDTH_S = 0.04
_SPIKE_SIZE = 500  # times the instrument's noise in a band of 1 Hz


def instrument_asd(freqs_hz: Real, magnetic: bool) -> Real:
    """The instrument's one-sided noise spectrum, in T/√Hz or V/m/√Hz."""
    if magnetic:
        return 1e-13 * np.hypot(1, 0.7 / np.hypot(freqs_hz, 0.05))
    return 2e-10 * np.sqrt(1 + 0.3 / np.hypot(freqs_hz, 0.05))


def _mt_asd(freqs_hz: Real) -> Real:
    """The spectrum of each of the two polarisations of B, in T/√Hz."""
    return 6e-12 * (0.25 / np.hypot(freqs_hz, 0.08)) ** 1.6


class NoiseGenerator:
    """Endless noise [sample, sensor], in V/m or T. It does not depend on how it is taken."""

    def __init__(self, scene: Scene, directions: Real) -> None:
        """``directions`` is [sensor, 6]: each one's share of E and B, north, east and down."""
        self._scene = scene
        self._random = np.random.default_rng(scene.seed)
        self._size = next_fast_len(round(_FILTER_S * scene.rate_hz))
        freqs_hz = rfftfreq(self._size, 1 / scene.rate_hz)
        sensors = [sensor for site in scene.sites for sensor in site.sensors]
        self._site_of = np.repeat(range(len(scene.sites)), [len(s.sensors) for s in scene.sites])
        own = np.stack([instrument_asd(freqs_hz, sensor.magnetic) for sensor in sensors], axis=1)
        self._spike = scene.noise * _SPIKE_SIZE * own[-1]
        self._own = self._filter(scene.noise * own.astype(complex))
        self._mt = self._filter(scene.mt * self._mt_response(freqs_hz, directions))
        self._white = self._random.normal(size=(self._size, 2 + len(sensors)))
        self._ready = np.empty((0, len(sensors)))

    def take(self, count: int) -> Real:
        while len(self._ready) < count:
            self._ready = np.concatenate([self._ready, self._more()])
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken

    def _mt_response(self, freqs_hz: Real, directions: Real) -> Complex:
        """[frequency, sensor, polarisation]: a plane wave, distorted a little at each site."""
        impedance = np.sqrt(2j * np.pi * freqs_hz * _MU0 * _APPARENT_OHM_M)
        distortion = np.eye(2) + 0.2 * self._random.normal(size=(len(self._scene.sites), 2, 2))
        electric = np.einsum("si,sij->sj", directions[:, :2], distortion[self._site_of])
        electric = electric @ [[0, 1], [-1, 0]] * (impedance / _MU0)[:, None, None]
        response: Complex = _mt_asd(freqs_hz)[:, None, None] * (electric + directions[:, 3:5])
        return response

    def _filter(self, asd: Complex) -> Complex:
        """The spectrum, at twice the length, of a finite filter that so colours white noise."""
        taps = np.fft.fftshift(irfft(asd, self._size, axis=0), axes=0)
        taps = (taps.T * np.hanning(self._size)).T * np.sqrt(self._scene.rate_hz / 2)
        return rfft(taps, 2 * self._size, axis=0)

    def _more(self) -> Real:
        before, self._white = self._white, self._random.normal(size=self._white.shape)
        white = rfft(np.concatenate([before, self._white]), axis=0)
        spectrum = self._own * white[:, 2:] + np.einsum("fsp,fp->fs", self._mt, white[:, :2])
        samples: Real = irfft(spectrum, 2 * self._size, axis=0)[self._size :]
        t = np.arange(self._size) / self._scene.rate_hz
        width_s = max(_SPIKE_WIDTH_S, 1.5 / self._scene.rate_hz)
        for index, site in enumerate(self._scene.sites):
            count = self._random.poisson(t[-1] / _SPIKE_EVERY_S) if site.transponder else 0
            for at_s in self._random.uniform(1, t[-1] - 1, count):
                size = self._spike * (self._site_of == index) * self._random.uniform(0.5, 2)
                samples += np.outer(np.exp(-0.5 * ((t - at_s) / width_s) ** 2), size)
        return samples
