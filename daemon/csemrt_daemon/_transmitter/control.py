"""The control socket: one line of JSON each way, guarded by the file's permissions.

It imports little, so that ``csemrt tx off`` starts quickly.
"""

import asyncio
import json
import pwd
import shutil
import socket
import struct
import time
import tomllib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from csemrt import CsemrtError
from csemrt._tables.text import read_text
from csemrt_daemon._system.sockets import bound, socket_address

SOCKET_NAME = "tx.sock"
_MAX_REQUEST_BYTES = 1_000_000
_REQUEST_TIMEOUT_S, _REPLY_TIMEOUT_S = 10.0, 60.0

Handler = Callable[[bytes, str], Awaitable[dict[str, Any]]]


class NoDaemonError(CsemrtError):
    """Nothing listens on the socket."""


class NoAnswerError(CsemrtError):
    """The daemon took a request, or may yet take it, and did not answer."""


def salvaged_table(survey: Path, name: str) -> dict[str, Any]:
    """What can be read of one table of a survey file, so that no other mistake blocks an off."""
    text = read_text(survey)
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        return table if isinstance(table := tomllib.loads(text).get(name), dict) else {}
    table, header = {}, ""
    for line in text.splitlines():
        if line.lstrip().startswith("["):
            header = line
        with suppress(tomllib.TOMLDecodeError, RecursionError, AttributeError):
            for key, value in tomllib.loads(f"{header}\n{line}").get(name, {}).items():
                table[key] = table.get(key, {}) | value if isinstance(value, dict) else value
    return table


def data_dir_of(survey: Path) -> Path:
    if survey.is_dir():
        return survey
    if isinstance(name := salvaged_table(survey, "survey").get("data_dir"), str):
        return survey.parent / Path(name).expanduser()
    for line in read_text(survey).splitlines():  # the table's header may be what is broken
        with suppress(tomllib.TOMLDecodeError, RecursionError):
            if isinstance(name := tomllib.loads(line).get("data_dir"), str):
                return survey.parent / Path(name).expanduser()
    raise CsemrtError(f"{survey} names no data_dir: give the data folder in its place")


def ask(path: Path, request: dict[str, Any], timeout_s: float = _REPLY_TIMEOUT_S) -> dict[str, Any]:
    """Send a request, and return the reply. It has ``error`` if taken but not confirmed."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(timeout_s)
        try:
            with socket_address(path) as address:
                link.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            raise NoDaemonError(f"nothing was sent: no daemon is listening on {path}") from None
        except BlockingIOError:
            raise NoAnswerError("nothing was sent: the daemon takes no requests") from None
        except PermissionError:
            raise CsemrtError(
                f"nothing was sent: you may not use {path}. Run as the daemon's user, or join "
                "the group that [transmitter] control_group names"
            ) from None
        try:
            link.sendall(json.dumps(request).encode() + b"\n")
            reply: dict[str, Any] = json.loads(link.makefile("rb").readline())
        except (OSError, ValueError):
            raise NoAnswerError(
                "the daemon did not answer: it may or may not have obeyed"
            ) from None
    if reply.keys() == {"error"}:
        raise CsemrtError(reply["error"])
    return reply


def ask_if_starting(data_dir: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """If a daemon has locked the folder, wait for its socket and ask it; otherwise None."""
    from csemrt._store.database import is_recording

    deadline = time.monotonic() + _REQUEST_TIMEOUT_S
    while is_recording(data_dir):
        try:
            return ask(data_dir / SOCKET_NAME, request)
        except NoDaemonError:
            if time.monotonic() > deadline:
                raise CsemrtError(
                    "off was sent, but a daemon that takes no commands does not know: restart it"
                ) from None
            time.sleep(0.1)
    return None


@asynccontextmanager
async def serve(path: Path, group: str | None, handle: Handler) -> AsyncIterator[None]:
    """Listen on the socket. The caller must own its folder.

    ``handle`` gets each request and its sender's name.
    """

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            try:
                request = await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT_S)
            except (OSError, ValueError):  # a client that left, dawdled or never stopped
                return
            with suppress(ConnectionError):
                reply = await handle(request, _sender(writer.get_extra_info("socket")))
                writer.write(json.dumps(reply).encode() + b"\n")
                await writer.drain()
        finally:
            writer.close()

    with bound(path, 0o600 if group is None else 0o660) as listener:
        _give_to(path, group)
        server = await asyncio.start_unix_server(answer, sock=listener, limit=_MAX_REQUEST_BYTES)
        try:
            yield
        finally:
            server.close()


def _give_to(path: Path, group: str | None) -> None:
    if group is not None:
        try:
            shutil.chown(path, group=group)
        except (LookupError, PermissionError):
            raise CsemrtError(
                f"control_group {group!r} is not a group that the daemon's user is in"
            ) from None


def _sender(link: socket.socket) -> str:
    if not hasattr(socket, "SO_PEERCRED"):
        return "unknown"
    credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("iII"))
    _, uid, _ = struct.unpack("iII", credentials)
    return user_name(uid)


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"
