"""Reads recordings and navigation, and writes stacks and samples, in the field's file formats."""

from csemrt_drivers.formats._read import read_navigation, read_samples
from csemrt_drivers.formats._write import write_samples, write_stacks

__all__ = ["read_navigation", "read_samples", "write_samples", "write_stacks"]
