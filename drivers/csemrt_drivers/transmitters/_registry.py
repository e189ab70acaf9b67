"""Finds a driver by name: one of ours, or one that another package has installed."""

import inspect
from collections.abc import Callable, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from csemrt import CsemrtError
from csemrt_drivers.transmitters._protocol import Transmitter

_GROUP = "csemrt.transmitters"
_OURS = {
    "line": "csemrt_drivers.transmitters._line:LineDriver",
    "controller": "csemrt_drivers.transmitters._controller:ControllerDriver",
    "simulator": "csemrt_drivers._simulator.transmitter:SimulatorDriver",
}


def make_driver(name: str, options: Mapping[str, Any]) -> Transmitter:
    """Call the driver's entry point with ``options`` as keyword arguments. Nothing is opened."""
    factory = _load(name)
    signature = inspect.signature(factory)
    try:
        signature.bind(**options)
    except TypeError as error:
        known = ", ".join(signature.parameters) or "none"
        raise CsemrtError(f"driver {name}: {error}; its options are: {known}") from None
    try:
        return factory(**options)
    except (TypeError, ValueError) as error:
        raise CsemrtError(f"driver {name}: {error}") from error


def _load(name: str) -> Callable[..., Transmitter]:
    points = {own: EntryPoint(own, value, _GROUP) for own, value in _OURS.items()}
    if name not in points:
        points = {point.name: point for point in entry_points(group=_GROUP)} | points
    if name not in points:
        raise CsemrtError(f"no transmitter driver {name!r}: there are {', '.join(sorted(points))}")
    try:
        factory: Callable[..., Transmitter] = points[name].load()
    except (ImportError, AttributeError) as error:
        raise CsemrtError(f"driver {name} is installed but does not load: {error}") from error
    return factory
