"""Live, robust transfer functions for marine controlled-source electromagnetics.

The public interface is the names below, and the ``__all__`` of each module whose name has no
leading underscore. The rest is private and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from csemrt._core.errors import CsemrtError
from csemrt._version import __version__

if TYPE_CHECKING:
    from csemrt._core.records import Block, ChannelStack, Cleaned, Fix, Noise, Pose, Source, Stack
    from csemrt._core.responses import ChannelResponse, TimeResponse

__all__ = [
    "Block",
    "ChannelResponse",
    "ChannelStack",
    "Cleaned",
    "CsemrtError",
    "Fix",
    "Noise",
    "Pose",
    "Source",
    "Stack",
    "TimeResponse",
    "__version__",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # The records need NumPy, which `csemrt --help` should not wait for.
        if name.endswith("Response") and name in __all__:
            return getattr(import_module("csemrt._core.responses"), name)
        if name in __all__:
            return getattr(import_module("csemrt._core.records"), name)
        raise AttributeError(f"module 'csemrt' has no attribute {name!r}")
