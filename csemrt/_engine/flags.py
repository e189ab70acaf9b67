"""A stack's flags, and the reason for which each window was left out."""

from functools import cache
from itertools import pairwise

import numpy as np

from csemrt._core.arrays import Mask
from csemrt._signal.current import Current
from csemrt._signal.rows import quantile
from csemrt._signal.windows import Estimate, Windows, WindowState


def channel_flags(
    windows: Windows,
    current: Current,
    estimate: Estimate,
    beyond_nyquist: Mask,
    astride: Mask,
    hum: Mask,
) -> list[tuple[str, ...]]:
    """Each row's flags. Windows ``astride`` a change of waveform are absent, and raise none."""
    state, count = windows.state, windows.state.shape[1]
    used = estimate.weights > 0

    def anywhere(mask: Mask) -> Mask:
        return np.asarray(mask.any(axis=1))

    raised = {
        "gap": anywhere(
            ((state == WindowState.GAP) | (current.state == WindowState.GAP)) & ~astride
        ),
        "clock_step": anywhere(
            (state == WindowState.CONFLICT) | (current.state == WindowState.CONFLICT)
        ),
        "clipped": anywhere(state == WindowState.CLIPPED) | _on_a_rail(windows, used),
        "flat": anywhere((state == WindowState.FLAT) & ~current.off),
        "transmitter_off": anywhere(current.off),
        "no_current": anywhere((current.state == WindowState.GAP) & ~astride),
        "current_clipped": anywhere(current.state == WindowState.CLIPPED),
        "current_unsteady": anywhere(current.unsteady),
        "weak_harmonic": anywhere(current.weak),
        "above_nyquist": anywhere(beyond_nyquist),
        "burst": (estimate.transient | estimate.erratic).sum(axis=1) > 0.42 * count,
        "hum": hum,
        "level_shift": estimate.level_shift,
        "poor_fit": estimate.poor_fit,
        "few_windows": (used.sum(axis=1) < count / 2) | (used.sum(axis=1) < 2),
    }
    names = tuple(raised)
    codes = (1 << np.arange(len(names))) @ np.broadcast_arrays(*raised.values())
    return [_words(names, code) for code in codes.tolist()]


def _on_a_rail(windows: Windows, used: Mask) -> Mask:
    """[row]: whether the channel clips at a level that was not declared.

    A synthetic signal with a flat top repeats exactly, and a clipped one does not.
    """
    piled = windows.piled & used
    rows = np.flatnonzero(piled.sum(axis=1) > 1)
    found = np.zeros(len(piled), bool)
    if len(rows):
        size = np.abs(Windows(windows.layout, windows.spectra[rows]).coefficients()).max(axis=1)
        spread = quantile(size, piled[rows], 0.8) - quantile(size, piled[rows], 0.2)
        found[rows] = spread[:, 0] > 1e-9 * size.max(axis=1)
    return found


@cache
def _words(names: tuple[str, ...], code: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(names) if code >> bit & 1)


def rejections(
    windows: Windows, current: Current, estimate: Estimate, astride: Mask
) -> list[dict[str, tuple[int, ...]]]:
    """For each row, the windows left out, under the first reason that applies."""
    reasons = {
        "waveform_change": astride,
        "gap": windows.state >= WindowState.EDGE,
        "clock_step": windows.state == WindowState.CONFLICT,
        "no_current": current.missing,
        "transmitter_off": current.off,
        "clipped": windows.state == WindowState.CLIPPED,
        "flat": windows.state == WindowState.FLAT,
        "current_unsteady": current.unsteady,
        "transient": estimate.transient,
        "erratic": estimate.erratic,
    }
    names = list(reasons)
    rows, places = np.nonzero(estimate.weights == 0)
    masks = np.broadcast_arrays(*reasons.values())
    first = np.stack([mask[rows, places] for mask in masks]).argmax(axis=0)
    groups = rows * len(names) + first
    order = np.argsort(groups, kind="stable")
    found, starts = np.unique(groups[order], return_index=True)
    at = places[order].tolist()
    listed: list[dict[str, tuple[int, ...]]] = [{} for _ in range(len(estimate.weights))]
    spans = pairwise([*starts.tolist(), len(at)])
    for group, (start, stop) in zip(found.tolist(), spans, strict=True):
        row, reason = divmod(group, len(names))
        listed[row][names[reason]] = tuple(at[start:stop])
    return listed


def indices(mask: Mask) -> list[tuple[int, ...]]:
    """For each row of a mask, where it is set."""
    listed: list[tuple[int, ...]] = [()] * len(mask)
    for row in np.flatnonzero(mask.any(axis=1)).tolist():
        listed[row] = tuple(np.flatnonzero(mask[row]).tolist())
    return listed
