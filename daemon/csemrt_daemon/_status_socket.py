"""A socket in ``data_dir`` that gives the latest status, as JSON, to whoever connects.

It needs no output, key or free disk space, so ``csemrt status`` works when those do not.
"""

import asyncio
import contextlib
import json
import socket
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from csemrt import CsemrtError
from csemrt_daemon._unix import socket_address

_NAME = "status.sock"
_SEND_S = 5.0


def read_status(data_dir: Path, timeout_s: float) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(timeout_s)
        try:
            with socket_address(data_dir / _NAME) as address:
                link.connect(address)
            status: dict[str, Any] = json.loads(link.makefile("rb").read())
        except (FileNotFoundError, ConnectionRefusedError):
            raise CsemrtError(f"no daemon is running in {data_dir}") from None
        except PermissionError:
            raise CsemrtError(f"you may not look in {data_dir}: join the daemon's group") from None
        except (OSError, ValueError):
            raise CsemrtError(
                f"the daemon in {data_dir} did not answer in {timeout_s:g} s"
            ) from None
    return status


@contextlib.asynccontextmanager
async def serving_status(data_dir: Path, latest: Callable[[], bytes]) -> AsyncIterator[None]:
    """The caller must hold the folder's lock."""

    async def tell(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(latest())
        writer.close()
        with contextlib.suppress(OSError):
            await asyncio.wait_for(writer.wait_closed(), _SEND_S)
        writer.transport.abort()

    path = data_dir / _NAME
    path.unlink(missing_ok=True)
    with socket_address(path) as address:
        server = await asyncio.start_unix_server(tell, address)
    try:
        path.chmod(0o666)  # the folder's own permissions say who may ask
        yield
    finally:
        server.close()
        with contextlib.suppress(OSError):
            path.unlink()
