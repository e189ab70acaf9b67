"""Transformed windows: their layout, their state, and the estimate that a stack of them gives."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Final

import numpy as np

from csemrt._core.arrays import Complex, Index, Mask, Real
from csemrt._signal.mismatch import BANDS, SKETCH
from csemrt._signal.rows import dot
from csemrt._signal.trend import join

# Harmonics at which the noise is sampled: but for the first they are even, where most waveforms
# send nothing. The low ones tell the noise's colour and help to weight each window. None is an
# alias of the mains at the usual 4 s and 62.5 Hz.
_LOW_PROBES = (1, 2, 4, 6, 12, 18)
_HIGH_PROBES = (26, 40, 64, 100, 160, 250, 400)


class WindowState:
    """Whether a window can be used, and if not, why. NumPy is slow to compare with an enum."""

    GOOD: Final = 0
    CLIPPED: Final = 1
    FLAT: Final = 2
    CONFLICT: Final = 3  # two versions of the same samples
    EDGE: Final = 4  # its own period is whole, but samples are missing under the taper's tails
    GAP: Final = 5  # samples are missing from its own period


@dataclass(frozen=True)
class SpectraLayout:
    """Where each quantity lies in a window's spectra. All are real, so a window is one vector.

    ``dense`` is how many harmonics are kept, one and all, for the time domain.
    """

    harmonics: tuple[int, ...]
    dense: int = 0
    period_s: float = field(kw_only=True)

    @cached_property
    def fitted(self) -> tuple[int, ...]:
        """The columns that every estimate needs: the harmonics, then the low probes."""
        return tuple(dict.fromkeys(self.harmonics + _LOW_PROBES))

    @cached_property
    def columns(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(self.fitted + _HIGH_PROBES))

    @cached_property
    def at(self) -> dict[str, slice]:
        sizes = {
            "re": len(self.columns),
            "im": len(self.columns),
            "ramp_re": len(self.harmonics),
            "ramp_im": len(self.harmonics),
            "sketch": 2 * SKETCH,
            "mismatch": 2 * BANDS,
            "hum": 2,
            "grain": 1,
            "dense_re": self.dense,
            "dense_im": self.dense,
            "swing": 1,
            "piled": 1,
            "samples_per_period": 1,
            "state": 1,
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @cached_property
    def blank(self) -> Real:
        """The spectra of a window whose samples never came."""
        spectra = np.zeros(self.at["state"].stop)
        spectra[self.at["state"]] = WindowState.GAP
        return spectra


@dataclass(frozen=True, eq=False)
class Windows:
    """Consecutive windows of some rows. ``spectra`` is [row, value, window].

    Values are in the units of the samples, and always finite: a window that cannot be used holds
    zeros, and says why in its state.
    """

    layout: SpectraLayout
    spectra: Real

    def _part(self, name: str) -> Real:
        return self.spectra[:, self.layout.at[name]]

    def last(self, count: int) -> "Windows":
        return Windows(self.layout, self.spectra[..., -count:])

    def coefficients(self, count: int | None = None) -> Complex:
        """[row, column, window], for the first ``count`` of the layout's columns."""
        return join(self._part("re")[:, :count], self._part("im")[:, :count])

    @property
    def power(self) -> Real:
        """[row, window]: the sum over the fitted columns."""
        re, im = (self._part(name)[:, : len(self.layout.fitted)].mT for name in ("re", "im"))
        return np.asarray(dot(re, re) + dot(im, im))

    @property
    def spectrum(self) -> Complex:
        """[row, harmonic, window]: the layout's ``dense`` harmonics, from the first."""
        return join(self._part("dense_re"), self._part("dense_im"))

    @property
    def ramps(self) -> Complex:
        """[row, harmonic, window]: see `kernels.tapered`."""
        return join(self._part("ramp_re"), self._part("ramp_im"))

    @property
    def sketch(self) -> Real:
        """[row, cell, term, window]: see `mismatch.compare_halves`."""
        return self._part("sketch").reshape(len(self.spectra), 2, SKETCH, -1)

    @property
    def mismatch(self) -> Real:
        """[row, cell, band, window]: see `mismatch.compare_halves`."""
        return self._part("mismatch").reshape(len(self.spectra), 2, BANDS, -1)

    @property
    def hum(self) -> Real:
        """[row, line, window], for 50 and 60 Hz: see `mismatch.compare_halves`."""
        return self._part("hum")

    @property
    def grain(self) -> Real:
        """[row, window]: the variance that rounding and aliasing may add to a sample."""
        return self._part("grain")[:, 0]

    @property
    def swing(self) -> Real:
        """[row, window]: the largest sample less the smallest."""
        return self._part("swing")[:, 0]

    @property
    def piled(self) -> Mask:
        """[row, window]: noisy samples pile up on one extreme value, as they do on a rail."""
        return self._part("piled")[:, 0] > 0

    @property
    def samples_per_period(self) -> Real:
        """[row, window]; zero where no samples came."""
        return self._part("samples_per_period")[:, 0]

    @cached_property
    def state(self) -> Index:
        """[row, window] of `WindowState`."""
        return self._part("state")[:, 0].astype(np.int64)


@dataclass(frozen=True, slots=True, kw_only=True)
class Estimate:
    """Stacks of some rows, in sample units per ampere.

    ``tf``, ``var`` and ``dof`` are [row, harmonic]. The rest are [row, window], but ``poor_fit``
    and ``level_shift``, which are [row]. ``weights`` is zero for a window left out. ``transient``
    marks the windows left out for touching a transient, ``erratic`` those for lying far off the
    trend, and ``outliers`` the periods that caused either.
    """

    tf: Complex
    var: Real
    dof: Real
    weights: Real
    transient: Mask
    erratic: Mask
    outliers: Mask
    poor_fit: Mask
    level_shift: Mask

    def take(self, rows: slice) -> "Estimate":
        return Estimate(**{part.name: getattr(self, part.name)[rows] for part in fields(self)})
