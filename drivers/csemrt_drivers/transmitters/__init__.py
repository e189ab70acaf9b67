"""Transmitter drivers: the protocol that they follow, and a test of whether one does."""

from csemrt_drivers.transmitters._conformance import check_conformance
from csemrt_drivers.transmitters._protocol import (
    Change,
    LinkError,
    RefusedError,
    Report,
    Transmitter,
)
from csemrt_drivers.transmitters._registry import make_driver

__all__ = [
    "Change",
    "LinkError",
    "RefusedError",
    "Report",
    "Transmitter",
    "check_conformance",
    "make_driver",
]
