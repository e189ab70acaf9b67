"""The error for bad input, and the import of optional dependencies."""

from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType


class CsemrtError(ValueError):
    """Bad input. The message is one line that names the cause and, where known, the fix."""


def as_path(given: object) -> Path:
    if not isinstance(given, str | PathLike):
        raise CsemrtError(f"expected the path of a file, not {type(given).__name__}")
    return Path(given)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise CsemrtError(
            f"this needs {package}, which is not installed: install csemrt's '{extra}' extra "
            f"(in the checkout, pip install '.[{extra}]'), or pip install {package}"
        ) from error
