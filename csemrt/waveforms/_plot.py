"""Figures after Myer et al. (2011), Figs 1, 3 and 4."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from csemrt._core.errors import import_extra
from csemrt.waveforms._table import SwitchTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(tables: Sequence[SwitchTable], threshold: float = 0.1) -> "Figure":
    """Draw each table, and compare their harmonics and their coverage above ``threshold``."""
    figure: Figure = import_extra("matplotlib.figure", "plot").Figure(
        figsize=(10, 4 + 1.2 * len(tables)), layout="constrained"
    )
    grid = figure.add_gridspec(len(tables) + 1, 2, height_ratios=[1] * len(tables) + [3.5])
    spectra, coverage = figure.add_subplot(grid[-1, 0]), figure.add_subplot(grid[-1, 1])
    for row, (table, marker) in enumerate(zip(tables, cycle("ox+sd^"))):
        label, colour = table.name or f"table {row + 1}", f"C{row}"
        shape = figure.add_subplot(grid[row, :])
        _draw_shape(shape, table, label, colour)
        n = table.harmonics_above(threshold)
        amplitudes = np.abs(table.spectrum(n))
        spectra.plot(n / table.period_s, amplitudes, marker, color=colour, label=label)
        # Coverage steps up at the amplitude of each harmonic that no higher one exceeds.
        unbeaten = amplitudes == np.maximum.accumulate(amplitudes[::-1])[::-1]
        edges = [threshold, *amplitudes[unbeaten][::-1]]
        coverage.step([*np.log10(n[unbeaten][::-1]), 0], edges, where="pre", color=colour)
    shape.set_xlabel("Time (s)")
    spectra.set(xscale="log", xlabel="Frequency (Hz)", ylabel="Amplitude / peak current")
    spectra.legend()
    coverage.set(xlabel="Frequency coverage (decades)", ylabel="Amplitude threshold")
    coverage.sharey(spectra)
    spectra.set_ylim(bottom=0)
    for axes in (spectra, coverage):
        axes.grid(alpha=0.3)
    return figure


def _draw_shape(axes: "Axes", table: SwitchTable, label: str, colour: str) -> None:
    ticks, levels = np.array(table.segments).T
    axes.stairs(levels, np.append(0, ticks.cumsum()) / table.clock_hz, baseline=None, color=colour)
    axes.set(xlim=(0, table.period_s), ylim=(-1.3, 1.3), yticks=[-1, 0, 1], ylabel=label)
