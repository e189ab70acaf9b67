"""How well each waveform pins down the target: Connell & Key's eq. 4, and their Figs 6 to 9.

The paper draws one sample of noise. We take the mean of the squared misfit over all samples,
which is 1 for the true model and needs no seed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Literal

import numpy as np
from scipy.interpolate import RectBivariateSpline, make_interp_spline
from scipy.optimize import brentq

from csemrt._core.arrays import Complex, Real
from csemrt._core.responses import Synthesis
from csemrt.planning._forward import Component, dense_transfer_function
from csemrt.planning._model import Model
from csemrt.planning._noise import total_error
from csemrt.planning._reach import Acquisition, strongest_harmonics
from csemrt.waveforms import switch_table

Method = Literal["D", "step", "prbs"]
Measure = Literal["area", "length"]
METHODS: tuple[Method, ...] = ("D", "step", "prbs")

# Decades either side of the true thickness and resistivity. The fields are so smooth in these
# that 13 × 13 models and a quintic spline stand in for the whole surface.
_MODELLED = np.linspace(-1, 1, 13)
_DECADES = np.linspace(-1, 1, 61)
_SPLINE = make_interp_spline(_MODELLED, np.eye(len(_MODELLED)), k=5)(_DECADES)
MODEL_COUNT = len(_MODELLED) ** 2
FACTORS = 10**_DECADES

# The paper's waveforms and time window. It gives no sample interval: that is ours.
_D = switch_table("D", 10.0)
_D_HARMONICS = strongest_harmonics(_D, 7)
_LONG_S = 30.0
_D_IN_LONG = _D_HARMONICS * round(_LONG_S / _D.period_s)
_TIMES_S = np.arange(0.25, 10.01, 0.125)


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class MisfitSurface:
    """RMS misfit [thickness, resistivity] over ``FACTORS`` of the true values, from ``count`` data.

    The rest describes the models that fit: their ``area`` in square decades, of 4 in all, and
    their least and greatest factors. A factor of 0.1 or 10 is the edge of the map: no bound.
    """

    rms: Real
    count: int
    area: float
    thickness: tuple[float, float]
    resistivity: tuple[float, float]
    product: tuple[float, float]

    @property
    def length(self) -> float:
        """How many decades of thickness fit."""
        return math.log10(self.thickness[1] / self.thickness[0])

    def resampled(self, factors: Real) -> Real:
        """The RMS misfit on a finer grid, in which the valley is not a row of beads."""
        spline = RectBivariateSpline(_DECADES, _DECADES, self.rms**2, kx=5, ky=5)
        return np.sqrt(np.maximum(spline(np.log10(factors), np.log10(factors)), 1.0))


class Perturbations:
    """The fields of a model whose target is up to ten times thicker, thinner and so on.

    ``bandwidth_hz`` smooths the step and impulse responses. ``advance`` is called for each model.
    """

    def __init__(
        self,
        model: Model,
        offsets_m: Real,
        bandwidth_hz: float,
        component: Component = "inline",
        advance: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._every = Synthesis(_LONG_S, bandwidth_hz, odd_only=False)
        highest = max(self._every.harmonics[-1], _D_IN_LONG[-1])
        freqs_hz = np.arange(1, highest + 1) / _LONG_S
        fields = []
        for thickness, resistivity in product(10**_MODELLED, repeat=2):
            perturbed = model.with_target_scaled(thickness, resistivity)
            fields.append(dense_transfer_function(perturbed, freqs_hz, offsets_m, component).T)
            advance(1)
        side = len(_MODELLED)
        # [thickness, resistivity, offset, harmonic of the long period]
        self._tf: Complex = np.reshape(fields, (side, side, len(offsets_m), -1))

    def surface(self, method: Method, acquisition: Acquisition, fit_rms: float) -> MisfitSurface:
        """Map eq. 4. Data smaller than their error are left out, as in the paper."""
        differences = (
            self._spectral(acquisition) if method == "D" else self._temporal(method, acquisition)
        )
        count = differences.shape[-1]
        fine = _SPLINE @ np.tensordot(_SPLINE, differences, 1)
        squares = np.einsum("trd,trd->tr", fine, fine) / max(count, 1)
        return _describe(squares, count, fit_rms)

    def stack_to_match(
        self, method: Method, acquisition: Acquisition, fit_rms: float, measure: Measure
    ) -> float:
        """The seconds of stacking at which a method's valley measures the same as waveform D's.

        NaN if no stack from a thousandth to a thousand times the given one does, or if D
        leaves the thickness unbounded and that is the measure.
        """
        of_d = self.surface("D", acquisition, fit_rms)
        if (
            measure == "length"
            and not FACTORS[0] < of_d.thickness[0] < of_d.thickness[1] < FACTORS[-1]
        ):
            return math.nan

        @cache
        def excess(decades: float) -> float:
            longer = replace(acquisition, stack_s=acquisition.stack_s * 10**decades)
            size = getattr(self.surface(method, longer, fit_rms), measure)
            return math.log((size + 1e-12) / (getattr(of_d, measure) + 1e-12))

        if excess(-3) <= 0 or excess(3) >= 0:
            return math.nan
        return float(acquisition.stack_s * 10 ** brentq(excess, -3, 3, xtol=0.005))

    def _spectral(self, acquisition: Acquisition) -> Real:
        """Differences from the truth ÷ σ [thickness, resistivity, datum], for waveform D.

        Real and imaginary parts stand in for amplitude and phase: near the truth, where the fit
        is decided, the two are the same, and these do not wrap.
        """
        tf = self._tf[..., _D_IN_LONG - 1]
        absolute = acquisition.sigma(_D_HARMONICS / _D.period_s, np.abs(_D.spectrum(_D_HARMONICS)))
        truth = _centre(tf)
        sigma = total_error(truth, absolute, acquisition.relative_error)
        scaled = ((tf - truth) / sigma)[:, :, np.abs(truth) >= sigma]
        return np.concatenate([scaled.real, scaled.imag], axis=-1)

    def _temporal(self, method: Method, acquisition: Acquisition) -> Real:
        """As `_spectral`, for a time-domain response. Both errors arise at each harmonic."""
        synthesis = replace(self._every, odd_only=method == "step")
        table = switch_table("square" if method == "step" else "prbs10", _LONG_S)
        tf = self._tf[..., synthesis.harmonics - 1]
        absolute = acquisition.sigma(
            synthesis.freqs_hz, np.abs(table.spectrum(synthesis.harmonics))
        )
        var = total_error(_centre(tf), absolute, acquisition.relative_error) ** 2
        var = np.where(np.isnan(var), 0.0, var)
        tf = tf * np.isfinite(absolute)  # beyond the measured noise, there are no data
        if method == "step":
            traces, sigma = synthesis.step(tf), np.sqrt(synthesis.step_var(var))
        else:
            # The paper's best case: a Wiener filter that knows the true spectra.
            power = np.abs(_centre(tf)) ** 2
            gain = np.divide(power, power + 2 * var, out=np.zeros_like(var), where=var > 0)
            traces = synthesis.impulse(gain * tf)
            sigma = np.sqrt(synthesis.impulse_var(gain**2 * var))
        times = np.unique(np.abs(synthesis.times_s - _TIMES_S[:, None]).argmin(axis=1))
        traces, sigma = traces[..., times], sigma[..., times]
        truth = _centre(traces)
        used = (np.abs(truth) >= sigma) & (sigma > 0)
        return np.asarray((traces - truth)[:, :, used] / sigma[used])


def _centre(grid: Real | Complex) -> Complex:
    return np.asarray(grid[len(_MODELLED) // 2, len(_MODELLED) // 2])


def _describe(squares: Real, count: int, fit_rms: float) -> MisfitSurface:
    """Measure the valley of fitting models on finer grids: it can be narrower than a cell."""
    spline = RectBivariateSpline(_DECADES, _DECADES, squares, kx=5, ky=5)
    for half in 4.0 ** -np.arange(5):
        thickness, resistivity = np.linspace(-half, half, 201), np.linspace(-half, half, 1501)
        fits = spline(thickness, resistivity) <= fit_rms**2 - 1
        fits[len(thickness) // 2, len(resistivity) // 2] = True
        rows, columns = np.nonzero(fits)
        if max(np.abs(thickness[rows]).max(), np.abs(resistivity[columns]).max()) > half / 8:
            break

    def bounds(decades: Real) -> tuple[float, float]:
        return float(10 ** decades.min()), float(10 ** decades.max())

    return MisfitSurface(
        rms=np.sqrt(1 + squares),
        count=count,
        area=float(4 * half**2 * fits.mean()),
        thickness=bounds(thickness[rows]),
        resistivity=bounds(resistivity[columns]),
        product=bounds(thickness[rows] + resistivity[columns]),
    )
