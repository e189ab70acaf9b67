"""MT training segments: runs of 15 windows on the absolute grid.

Within a segment the CSEM signal is smooth, so what a trend leaves is noise alone, and that is
enough to train on. With the transmitter off there is merely no trend to remove.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from csemrt._core.arrays import Complex, Index, Mask, Real
from csemrt._signal.current import Current
from csemrt._signal.transients import CONTEXT_WINDOWS, find_transients
from csemrt._signal.trend import Basis, Fit, up_to
from csemrt._signal.windows import SpectraLayout, Windows, WindowState

SEGMENT_WINDOWS = 15
MEMORY = 16
"""Segments that a stack is trained on. Fitting two sources to them adds 0.5 % to its error."""
SEGMENT_CONTEXT = max(SEGMENT_WINDOWS + 1, CONTEXT_WINDOWS)
"""Windows that a segment is made from: its own, and some before."""
MEMORY_WINDOWS = MEMORY * SEGMENT_WINDOWS + SEGMENT_CONTEXT
"""How far before its end the windows lie that a stack's training depends on."""
LEAST_ORDER = 2  # curvature that the MT hides would still count once the MT is gone
SEGMENT_T: Real = np.arange(SEGMENT_WINDOWS, dtype=np.float64) - (SEGMENT_WINDOWS - 1) / 2


def segments_holding(window_indices: range) -> range:
    """The numbers of the segments that are made from any of these windows."""
    last = window_indices.stop - 1 + SEGMENT_CONTEXT - SEGMENT_WINDOWS
    return range(window_indices.start // SEGMENT_WINDOWS, last // SEGMENT_WINDOWS + 1)


def spectra(windows: Windows) -> Complex:
    """[row, column, window]: all that MT is taken out of. The fitted columns, then the ramps."""
    return np.concatenate([windows.coefficients(len(windows.layout.fitted)), windows.ramps], axis=1)


def reference_spectra(windows: Windows) -> Complex:
    """As `spectra`, but each ramp is less what its own harmonic gives when steady."""
    values, harmonics = spectra(windows), np.array(windows.layout.harmonics)[:, None]
    samples = np.maximum(windows.samples_per_period[:, None], 2 * harmonics)
    steady = -1j / (samples * np.tan(np.pi * harmonics / samples))  # see `kernels.tapered`
    ramps = values[:, -len(harmonics) :]
    ramps -= steady * values[:, : len(harmonics)] * (ramps != 0)
    return values


def partners(layout: SpectraLayout) -> Index:
    """[column] of `spectra`: a harmonic's ramp, a ramp's harmonic, and for a probe itself."""
    wanted, fitted = len(layout.harmonics), len(layout.fitted)
    return np.array([*range(fitted, fitted + wanted), *range(wanted, fitted), *range(wanted)])


def detrender(t: Real, usable: Mask, order: Index | int) -> Real:
    """[row, window, window]: symmetric matrices that leave the usable windows' residuals."""
    weights = usable.astype(float)
    kept = up_to(np.broadcast_to(order, len(usable)))
    trend = Basis.on(t, weights).values * weights[:, None] * kept[..., None]
    matrices: Real = weights[:, None] * np.eye(len(t)) - trend.transpose(0, 2, 1) @ trend
    return matrices


@dataclass(frozen=True, slots=True)
class SourceCurrent:
    """The current's shape over some windows, for the state that prevailed: on or off.

    ``alike`` [window] marks the windows in that state. ``shape`` [column, window] is the current
    over its mean size, and one where there is none. ``sent`` is [harmonic].
    """

    alike: Mask
    shape: Complex
    sent: Mask

    @classmethod
    def of(cls, current: Current, layout: SpectraLayout) -> "SourceCurrent":
        """From the first row of a `Current`."""
        on, off, amperes = current.usable[0], current.off[0], current.amperes[0]
        shape = np.ones((len(partners(layout)), len(on)), complex)
        if on.sum() <= off.sum():
            return cls(off, shape, np.zeros(len(amperes), bool))
        relative = amperes / np.abs(amperes[:, on]).mean(axis=1, keepdims=True)
        shape[: len(amperes)] = shape[-len(amperes) :] = np.where(on, relative, 1)
        return cls(on, shape, ~current.weak[0])


@dataclass(frozen=True, slots=True)
class TrainingSegment:
    """One segment of receiver channels, detrended.

    ``residuals`` [row, column, window] lie about a trend of some ``order`` [row].
    """

    residuals: Complex
    usable: Mask
    order: Index

    @classmethod
    def of(cls, windows: Windows, source: SourceCurrent) -> "TrainingSegment":
        """From the segment's own windows, after some of context."""
        usable = _calm(windows, source)[:, -SEGMENT_WINDOWS:]
        values = spectra(windows.last(SEGMENT_WINDOWS)) / source.shape[:, -SEGMENT_WINDOWS:]
        if not usable.any():  # as in all the segments before a recording
            return cls(np.zeros_like(values), usable, np.full(len(usable), LEAST_ORDER))
        fit = Fit.through(SEGMENT_T, values[:, : len(source.sent)], usable.astype(float))
        order = np.maximum(fit.order.max(axis=1), LEAST_ORDER)
        trend = fit.basis.evaluate(fit.basis.project(values) * up_to(order)[:, None])
        return cls((values - trend) * usable[:, None], usable, order)

    @classmethod
    def join(cls, parts: Sequence["TrainingSegment"]) -> "TrainingSegment":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: slice) -> "TrainingSegment":
        return TrainingSegment(self.residuals[rows].copy(), self.usable[rows], self.order[rows])


@dataclass(frozen=True, slots=True)
class ReferenceSegment:
    """One segment of reference channels, not detrended.

    ``values`` [channel, column, window] are divided by the current's shape. The masks are [channel,
    window]: ``whole`` windows can be trained on, and ``calm`` ones hold no transient either.
    ``sent`` is [channel, harmonic].
    """

    values: Complex
    whole: Mask
    calm: Mask
    sent: Mask

    @classmethod
    def of(cls, windows: Windows, source: SourceCurrent, count: int) -> "ReferenceSegment":
        """From the last ``count`` windows."""
        values = (reference_spectra(windows) / source.shape)[..., -count:]
        whole = ((windows.state == WindowState.GOOD) & source.alike)[:, -count:]
        sent = np.tile(source.sent, (len(values), 1))
        return cls(values, whole, _calm(windows, source)[:, -count:], sent)

    def take(self, channels: slice | list[int]) -> "ReferenceSegment":
        return ReferenceSegment(*(getattr(self, f.name)[channels] for f in fields(self)))


def _calm(windows: Windows, source: SourceCurrent) -> Mask:
    usable = (windows.state == WindowState.GOOD) & source.alike
    calm: Mask = usable & ~find_transients(windows, usable).windows if usable.any() else usable
    return calm
