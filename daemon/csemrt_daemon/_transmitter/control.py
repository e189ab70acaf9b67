"""The control socket: one line of JSON each way, guarded by the file's permissions.

It imports little, so that ``csemrt tx off`` starts quickly.
"""

import asyncio
import json
import pwd
import shutil
import socket
import struct
import tomllib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any

from csemrt import CsemrtError
from csemrt_daemon._unix import socket_address
from csemrt_drivers._files.text import read_text

SOCKET_NAME = "tx.sock"
_MAX_REQUEST_BYTES = 1_000_000
_REQUEST_TIMEOUT_S, _REPLY_TIMEOUT_S = 10.0, 60.0

Obey = Callable[[bytes, str], Awaitable[dict[str, Any]]]


class NoDaemonError(CsemrtError):
    """Nothing listens on the socket."""


def data_dir_of(survey: Path) -> Path:
    """Reads that one key, so that a mistake elsewhere in the file cannot stand in off's way."""
    if survey.is_dir():
        return survey
    text = read_text(survey)
    for part in (text, *(line for line in text.splitlines() if "data_dir" in line)):
        with suppress(tomllib.TOMLDecodeError, RecursionError, AttributeError):
            keys = tomllib.loads(part)
            if isinstance(name := keys.get("survey", keys).get("data_dir"), str):
                return survey.parent / Path(name).expanduser()
    raise CsemrtError(f"{survey} names no data_dir: give the data folder in its place")


def ask(path: Path, request: dict[str, Any]) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(_REPLY_TIMEOUT_S)
        try:
            with socket_address(path) as address:
                link.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            raise NoDaemonError(f"nothing was sent: no daemon is listening on {path}") from None
        except PermissionError:
            raise CsemrtError(
                f"nothing was sent: you may not use {path}. Run as the daemon's user, or join "
                "the group that [transmitter] control_group names"
            ) from None
        try:
            link.sendall(json.dumps(request).encode() + b"\n")
            reply: dict[str, Any] = json.loads(link.makefile("rb").readline())
        except (OSError, ValueError):
            raise CsemrtError("the daemon did not answer: it may or may not have obeyed") from None
    if "error" in reply:
        raise CsemrtError(reply["error"])
    return reply


@asynccontextmanager
async def serve(path: Path, group: str | None, obey: Obey) -> AsyncIterator[None]:
    """``obey`` gets each request and its sender's name. The caller must own the folder."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            try:
                request = await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT_S)
            except (OSError, ValueError):  # a client that left, dawdled or never stopped
                return
            with suppress(ConnectionError):
                reply = await obey(request, _sender(writer.get_extra_info("socket")))
                writer.write(json.dumps(reply).encode() + b"\n")
                await writer.drain()
        finally:
            writer.close()

    with _bound(path, group) as listener:
        server = await asyncio.start_unix_server(converse, sock=listener, limit=_MAX_REQUEST_BYTES)
        try:
            yield
        finally:
            server.close()


@contextmanager
def _bound(path: Path, group: str | None) -> Iterator[socket.socket]:
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with socket_address(path) as address:
            listener.bind(address)
        try:
            _restrict(path, group)  # nobody can connect before it listens
            yield listener
        finally:
            path.unlink(missing_ok=True)


def _restrict(path: Path, group: str | None) -> None:
    if group is not None:
        try:
            shutil.chown(path, group=group)
        except (LookupError, PermissionError):
            raise CsemrtError(
                f"control_group {group!r} is not a group that the daemon's user is in"
            ) from None
    path.chmod(0o600 if group is None else 0o660)


def _sender(link: socket.socket) -> str:
    if not hasattr(socket, "SO_PEERCRED"):
        return "unknown"
    credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("iII"))
    _, uid, _ = struct.unpack("iII", credentials)
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"
