"""The Unix sockets in ``data_dir`` by which ``csemrt status`` and ``reload`` reach a daemon.

They need no output, key or free disk space, so ``csemrt status`` works when those do not.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from csemrt import CsemrtError

STATUS_SOCKET, RELOAD_SOCKET = "status.sock", "reload.sock"
_SEND_S = 5.0


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A socket's address holds about 100 bytes, so a deep folder is reached by its descriptor."""
    if len(os.fsencode(path)) < 100:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def ask_daemon(data_dir: Path, name: str, timeout_s: float) -> dict[str, Any]:
    """Connect to one of the daemon's sockets, and read its answer."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(timeout_s)
        try:
            with socket_address(data_dir / name) as address:
                link.connect(address)
            status: dict[str, Any] = json.loads(link.makefile("rb").read())
        except (FileNotFoundError, ConnectionRefusedError):
            raise CsemrtError(f"no daemon is running in {data_dir}") from None
        except PermissionError:
            remedy = (
                "join the daemon's group" if name == STATUS_SOCKET else "run as its user or root"
            )
            raise CsemrtError(f"you may not use {data_dir / name}: {remedy}") from None
        except (OSError, ValueError):
            raise CsemrtError(
                f"the daemon in {data_dir} did not answer in {timeout_s:g} s"
            ) from None
    return status


@contextlib.asynccontextmanager
async def answering(
    path: Path, mode: int, answer: Callable[[], Awaitable[dict[str, Any]]]
) -> AsyncIterator[None]:
    """Give an answer, as JSON, to whoever connects. The caller must hold the folder's lock."""
    import msgspec

    from csemrt._wire.stacks import pack, unpack

    async def tell(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # By way of the wire, for NumPy's types.
        writer.write(msgspec.json.encode(unpack(pack(await answer()))))
        writer.close()
        with contextlib.suppress(OSError):
            await asyncio.wait_for(writer.wait_closed(), _SEND_S)
        writer.transport.abort()

    with bound(path, mode) as listener:
        server = await asyncio.start_unix_server(tell, sock=listener)
        try:
            yield
        finally:
            server.close()


@contextmanager
def bound(path: Path, mode: int) -> Iterator[socket.socket]:
    """A Unix socket with these permissions. Nobody can connect to it until it listens."""
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with socket_address(path) as address:
            listener.bind(address)
        try:
            path.chmod(mode)
            yield listener
        finally:
            with contextlib.suppress(OSError):
                path.unlink()
