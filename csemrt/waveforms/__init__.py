"""Transmitter waveforms: switch tables, their spectra, and ways to find better ones."""

from csemrt.waveforms._builtin import NAMES, switch_table
from csemrt.waveforms._design import Design, design
from csemrt.waveforms._plot import plot
from csemrt.waveforms._search import Search, search
from csemrt.waveforms._table import SwitchTable

__all__ = ["NAMES", "Design", "Search", "SwitchTable", "design", "plot", "search", "switch_table"]
