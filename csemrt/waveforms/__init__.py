"""Transmitter waveforms: switch tables, their spectra, and ways to find better ones."""

from csemrt.waveforms._builtin import NAMES, switch_table
from csemrt.waveforms._table import SwitchTable

__all__ = ["NAMES", "SwitchTable", "switch_table"]
