"""Writes a file whole or not at all, and over another only when asked."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from csemrt._errors import CsemrtError


def _check(path: Path, overwrite: bool, parts: frozenset[str]) -> None:
    if not path.parent.is_dir():
        raise CsemrtError(f"there is no folder {path.parent} to write {path.name} in")
    if path.is_dir():
        held = {item.name for item in path.iterdir()}
        if not parts or not held <= parts:
            raise CsemrtError(f"{path} is a folder that holds other things: give a new name")
        if not held:
            return
    elif path.exists() and not path.is_file():
        raise CsemrtError(f"{path} is not a plain file: give a new name")
    if path.exists() and not overwrite:
        raise CsemrtError(f"{path} exists already: give --overwrite to replace it")


@contextmanager
def new_file(path: Path, overwrite: bool, parts: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Yield a scratch path to write, and move it to ``path`` if no error is raised.

    To write a folder, name the ``parts`` that it may hold: one that holds more is never replaced.
    """
    path = path.resolve() if path.is_symlink() or not path.name else path
    _check(path, overwrite, parts)
    with tempfile.TemporaryDirectory(prefix=".csemrt-", dir=path.parent) as folder:
        scratch = Path(folder, path.name)
        try:
            yield scratch
        except OSError as error:  # a full disk, say, which names no file
            if error.strerror and not error.filename:
                error.filename = str(path)
            raise
        for written in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with written.open("r+b") as file:
                os.fsync(file.fileno())
        _check(path, overwrite, parts)  # again, as writing may have taken minutes
        if path.exists() and (path.is_dir() or scratch.is_dir()):
            path.rename(Path(folder, f"{path.name}.old"))
        scratch.replace(path)
