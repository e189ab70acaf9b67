"""The daemon as a process: what it tells systemd, and how it returns freed memory."""

import asyncio
import contextlib
import ctypes
import gc
import os
import socket
import time
from collections.abc import Callable
from typing import Any

_LEAST_PATIENCE_S = 1.0

_libc = ctypes.CDLL(None)
_GLIBC = hasattr(_libc, "malloc_trim")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # see mallopt(3)
_KEPT_BYTES = 32 * 2**20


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


def reuse_memory() -> None:
    """Keep what one batch frees for the next, which would otherwise fault in every page afresh.

    Call it before any thread starts. They must share one heap, for `release_memory` to reach all.
    """
    if _GLIBC:
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES // 2)
        _libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def release_memory() -> None:
    """Give back the memory of an engine that is done with."""
    # An engine is in reference cycles. The collector counts objects, not bytes, so by itself it
    # would leave the buffers of very many engines lying.
    gc.collect()
    if _GLIBC:  # or the heap stays as large as it has ever been
        _libc.malloc_trim(0)


def summary(status: dict[str, Any]) -> str:
    """A ``status`` message in one line, for ``systemctl status`` and for monitoring."""
    streams, alarms = status["streams"].values(), status["alarms"]
    live = sum(stream["state"] == "live" for stream in streams)
    text = f"{status['health']}: {live} of {len(streams)} streams live"
    if alarms:
        worst = max(alarms, key=lambda alarm: alarm["severity"] == "failed")
        text += f". {worst['text']}" + (f" (and {len(alarms) - 1} more)" if alarms[1:] else "")
    return text
