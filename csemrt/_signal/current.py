"""The measured current of each window, and whether it is fit to divide by."""

from dataclasses import dataclass, fields

import numpy as np

from csemrt._core.arrays import TINY, Complex, Index, Mask, Real
from csemrt._signal.rows import arranged, in_a_row, quantile
from csemrt._signal.trend import power
from csemrt._signal.windows import Windows, WindowState

# Judgements, each far from what a working transmitter does.
_OFF_SHARE = 0.02  # of the strongest window nearby
_WEAK_SHARE = 1e-3  # of the waveform's swing: the waveform has no such harmonic
_CLEAR_OF_NOISE = 5.0
_UNSTEADY_SHARE = 0.003  # the bend in the amplitude from one window to the next


@dataclass(frozen=True, slots=True)
class Current:
    """The current under some stacks. The first axis of each array is the stack.

    ``amperes`` [harmonic, window] is safe to divide by: it is one wherever it must not be used.
    ``ramps`` are the current's own, divided by it, and ``rate`` its relative change per period.
    ``ripple`` [window] is the power by which it fails to repeat, as a share of its own.
    The masks [window] name the windows to leave out, and ``weak`` [harmonic] the harmonics.
    """

    amperes: Complex
    ramps: Complex
    rate: Complex
    ripple: Real
    missing: Mask
    off: Mask
    unsteady: Mask
    weak: Mask
    state: Real

    @property
    def usable(self) -> Mask:
        return ~(self.missing | self.off | self.unsteady)

    def take(self, stacks: slice | Index) -> "Current":
        return Current(*(arranged(getattr(self, part.name)[stacks]) for part in fields(self)))

    def last(self, count: int) -> "Current":
        """Keep the last ``count`` windows."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        return Current(**{k: v if k == "weak" else v[..., -count:] for k, v in parts.items()})

    def mean(self) -> Complex:
        """[stack, harmonic] over the usable windows; zero if there are none."""
        used = self.usable[:, None] & ~self.weak[..., None]
        mean: Complex = (self.amperes * used).sum(axis=-1) / np.maximum(used.sum(axis=-1), 1)
        return mean


def measure_current(windows: Windows, gain: float, least_a: float) -> Current:
    """The current, from one row of windows for each stack. ``gain`` turns samples into amperes."""
    present = windows.state == WindowState.GOOD
    columns = windows.coefficients(len(windows.layout.fitted))
    size = np.linalg.norm(columns, axis=1)
    on = present & (size > _off_level(windows, columns, size, present))
    on &= windows.swing * abs(gain) / 2 >= least_a

    count = len(windows.layout.harmonics)
    wanted = columns[:, :count]
    typical = quantile(np.abs(wanted), on[:, None])[..., 0]
    weak = (typical <= _WEAK_SHARE * quantile(windows.swing, on)) | (
        typical <= _CLEAR_OF_NOISE * _scatter(wanted, on[:, None])[..., 0]
    )
    on &= ((wanted != 0) | weak[..., None]).all(axis=1)
    safe = np.where(on[:, None] & ~weak[..., None], wanted, 1 / gain)

    off = (present & ~on) | (windows.state == WindowState.FLAT)
    unsteady, slope = _steadiness(columns, size, on, off)
    sketched = np.einsum("sctw,sctw->sw", windows.sketch, windows.sketch)
    return Current(
        amperes=np.asarray(safe * gain),
        ramps=windows.ramps / safe,
        rate=slope[:, :count] * ~weak[..., None] / safe,
        ripple=np.where(on, sketched / (size**2 + TINY), 0),
        missing=~present & (windows.state != WindowState.FLAT),
        off=off,
        unsteady=unsteady,
        weak=weak & on.any(axis=1, keepdims=True),
        state=windows.state.astype(float),
    )


def _scatter(values: Complex, usable: Mask) -> Real:
    """The noise in a window's coefficient, from its bend: drift and a few jumps do not count."""
    return 0.8 * quantile(np.abs(np.diff(values, 2)), in_a_row(usable), 0.25)


def _off_level(windows: Windows, columns: Complex, size: Real, present: Mask) -> Real:
    """[stack, window]: a current no larger than this is the sensor's noise."""
    scatter = np.linalg.norm(_scatter(columns, present[:, None]), axis=1)
    # With too few windows for a scatter, take the mismatch between the halves as white noise.
    mismatch = windows.mismatch[:, :, 0].min(axis=1)
    white = np.sqrt(2 * columns.shape[1] * mismatch / np.maximum(windows.samples_per_period, 1))
    nearby = _OFF_SHARE * quantile(size, present, 0.9)
    level: Real = np.maximum(np.maximum(_CLEAR_OF_NOISE * scatter, 3 * white), nearby)
    return level


def _steadiness(columns: Complex, size: Real, on: Mask, off: Mask) -> tuple[Mask, Complex]:
    """Find windows that lie on no straight line with two neighbours, and the others' slopes.

    A current that ramps or wanders can be corrected for; one that jumps within a window cannot.
    """
    count = on.shape[1]
    straight = in_a_row(on)
    bend = np.sqrt(power(np.diff(columns, 2)).sum(axis=1))
    allowed = _UNSTEADY_SHARE * size[:, 1:-1] + 12 * quantile(bend, straight, 0.25)
    # [stack, choice, window]: the three in a row that are centred on, end at or start at a window.
    triple = np.clip(np.arange(count) + np.array([[-1], [-2], [0]]), 0, count - 3)
    steady = (straight & (bend <= allowed))[:, triple]
    best = triple[steady.argmax(axis=1), np.arange(count)]
    slope = np.take_along_axis(columns[..., 2:] - columns[..., :-2], best[:, None], axis=-1) / 2
    known = np.asarray(steady.any(axis=1))
    # Too few windows to tell is no reason to refuse them, unless the current has just switched.
    switched = np.pad(off, ((0, 0), (1, 1)))
    testable = straight.any(axis=1, keepdims=True) | switched[:, 2:] | switched[:, :-2]
    return on & ~known & testable, slope * known[:, None]
