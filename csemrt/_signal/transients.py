"""Find transients in the time domain, against the periods before and after.

A window's two halves, or *strides*, lie one period apart, so they match unless the signal changes
or one of them holds a transient. A transient thus shows in both windows that share its stride,
however near the taper's edge it lies. Each stride is two *cells*: the second half of one waveform
period, and the first half of the next.
"""

from dataclasses import dataclass

import numpy as np

from csemrt._arrays import TINY, Mask, Real
from csemrt._signal.order import quantile
from csemrt._signal.windows import Windows

CONTEXT_WINDOWS = 16  # a stack with fewer borrows earlier windows to learn what is usual
_FEWEST_WINDOWS = 5
# The usual level is the lower quartile, so that a burst over half of a stack still stands out.
_USUAL = 0.25
# Multiples of the usual energy that count as a transient. Judgements: in Gaussian noise they name
# about one period in a thousand.
_BUMP_LIMIT = 30.0
_MISMATCH_SIGMAS = 10.0
_SMOOTH = 0.1  # a departure that the neighbours predict this well is the signal changing
_ROUNDING = 1e-5  # of the swing: differences below it are arithmetic, not noise


@dataclass(frozen=True, slots=True)
class Transients:
    """``windows`` that touch a transient, and ``periods`` that hold one. Both [row, window]."""

    windows: Mask
    periods: Mask


def find_transients(windows: Windows, usable: Mask) -> Transients:
    """Judge the ``usable`` [row, window] windows."""
    judged = usable & (usable.sum(axis=1, keepdims=True) >= _FEWEST_WINDOWS)
    cells = judged[:, None]
    floor = (_ROUNDING * windows.swing.max(axis=1)[:, None, None]) ** 2 + TINY
    departure, change = _bump_energies(windows.bumps, judged)

    usual = _usual(departure, cells) + floor
    slow = departure / (_BUMP_LIMIT * usual)
    # The mismatch grows with the signal's own rate of change, which the bumps have measured.
    change = change.sum(axis=1, keepdims=True) + 4 * usual
    growth = np.maximum(1, 2 * change / (quantile(change, cells, _USUAL) + floor) - 3)
    samples = np.maximum(windows.samples_per_period.max(axis=1) / 2, 1)[:, None, None]
    limit = 2 * np.exp(_MISMATCH_SIGMAS / np.sqrt(np.maximum(samples, 8)))
    fast = windows.mismatch / (limit * (_usual(windows.mismatch, cells) * growth + floor))
    return _locate(np.where(cells, np.maximum(slow, fast), 0), judged)


def _usual(energy: Real, cells: Mask) -> Real:
    return np.asarray(quantile(energy, cells, _USUAL).mean(axis=1, keepdims=True))


def _bump_energies(bumps: Real, usable: Mask) -> tuple[Real, Real]:
    """Split the bumps' energy [row, cell, window] into the unexplained and the smooth."""
    count = bumps.shape[-1]
    use = usable[:, None, None]
    lag = max(count // 3, 1)
    t = np.arange(count) - (count - 1) / 2
    slope = quantile(bumps[..., lag:] - bumps[..., :-lag], use[..., lag:] & use[..., :-lag]) / lag
    line = slope * t
    line += quantile(bumps - line, use)
    departure = _energy(bumps - line)

    # Near the source a line is too stiff, but there three windows in a row still lie on a curve.
    bend = _energy(np.diff(bumps, 2)) / 4
    in_a_row = (usable[:, 2:] & usable[:, 1:-1] & usable[:, :-2])[:, None]
    bend = np.where(in_a_row, bend, np.inf)
    bend = np.concatenate([bend[..., :1], bend, bend[..., -1:]], axis=-1)
    smooth = bend < _SMOOTH * departure
    return np.where(smooth, bend, departure), np.where(smooth, _energy(bumps), _energy(line))


def _energy(bumps: Real) -> Real:
    energy: Real = np.einsum("rcbw,rcbw->rcw", bumps, bumps)
    return energy


def _locate(excess: Real, judged: Mask) -> Transients:
    """Name the cells behind each ``excess`` [row, cell, window] above one."""
    hit = excess > 1
    # A neighbour that could not be judged is the likelier culprit than one that looks clean.
    suspicion = np.where(judged[:, None], excess, 1.0)
    suspicion = np.pad(suspicion, ((0, 0), (0, 0), (1, 1)), constant_values=1.0)
    earlier = suspicion[..., :-2] > suspicion[..., 2:]
    strides = np.zeros((*hit.shape[:2], hit.shape[2] + 1), bool)
    strides[..., 1:-1] = hit[..., :-1] & hit[..., 1:]
    lone = hit & ~strides[..., :-1] & ~strides[..., 1:]
    strides[..., :-1] |= lone & earlier
    strides[..., 1:] |= lone & ~earlier
    touched = (strides[..., :-1] | strides[..., 1:]).any(axis=1)
    return Transients(touched & judged, strides[:, 1, :-1] | strides[:, 0, 1:])
