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
    from csemrt._navigation.lines import Line
    from csemrt._processing.library import Store, open_store, process, stack
    from csemrt._processing.processor import Processor, Results
    from csemrt._processing.reprocess import ProcessSummary
    from csemrt._processing.tabular import to_table, to_xarray
    from csemrt._survey.load import Survey, load_survey

__all__ = [
    "Block",
    "ChannelResponse",
    "ChannelStack",
    "Cleaned",
    "CsemrtError",
    "Fix",
    "Line",
    "Noise",
    "Pose",
    "ProcessSummary",
    "Processor",
    "Results",
    "Source",
    "Stack",
    "Store",
    "Survey",
    "TimeResponse",
    "__version__",
    "load_survey",
    "open_store",
    "process",
    "stack",
    "to_table",
    "to_xarray",
]

# These need NumPy, which `csemrt --help` and `csemrt tx off` should not wait for.
_ON_FIRST_USE = {
    "_core.records": "Block ChannelStack Cleaned Fix Noise Pose Source Stack",
    "_core.responses": "ChannelResponse TimeResponse",
    "_navigation.lines": "Line",
    "_processing.library": "Store open_store process stack",
    "_processing.processor": "Processor Results",
    "_processing.reprocess": "ProcessSummary",
    "_processing.tabular": "to_table to_xarray",
    "_survey.load": "Survey load_survey",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _ON_FIRST_USE.items():
            if name in names.split():
                return getattr(import_module(f"csemrt.{module}"), name)
        raise AttributeError(f"module 'csemrt' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
