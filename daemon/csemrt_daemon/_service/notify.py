"""Tell systemd how the daemon is doing. Outside systemd this does nothing."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Callable

_LEAST_PATIENCE_S = 1.0


def notify(**fields: object) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address.startswith(("/", "@")):
        lines = (f"{key}={' '.join(str(value).split())}" for key, value in fields.items())
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, contextlib.suppress(OSError):
            link.setblocking(False)
            link.sendto(
                "\n".join(lines).encode(), address if address[0] == "/" else f"\0{address[1:]}"
            )


async def feed_watchdog(stuck_s: Callable[[], float]) -> None:
    """Feed it for as long as no part has been stuck for half of its time."""
    usec, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    if not usec.isdecimal() or not int(usec) or pid not in (None, str(os.getpid())):
        return
    limit_s = int(usec) / 1e6
    while True:
        if stuck_s() < max(limit_s / 2, _LEAST_PATIENCE_S):
            notify(WATCHDOG=1)
        await asyncio.sleep(limit_s / 4)


def notify_reloading() -> None:
    notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)
