"""Timeouts and retries, for commands that are safe to repeat."""

import asyncio
import math
import socket
import struct
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from csemrt import CsemrtError
from csemrt_drivers.transmitters._protocol import LinkError

T = TypeVar("T")
DISCARD_ON_CLOSE = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
"""A socket's option. Without it, a command that was given up goes out when a cut link returns."""


@dataclass(frozen=True)
class Retries:
    """How long to wait for ``peer``, and how many times to ask again."""

    peer: str
    timeout_s: float
    retries: int

    def __post_init__(self) -> None:
        if not isinstance(self.timeout_s, int | float) or not 0 < self.timeout_s < math.inf:
            raise CsemrtError(f"timeout_s must be a positive number, not {self.timeout_s!r}")
        if not isinstance(self.retries, int) or self.retries < 0:
            raise CsemrtError(f"retries must be a whole number from 0 up, not {self.retries!r}")

    async def run(
        self, attempt: Callable[[], Awaitable[T]], reset: Callable[[], Awaitable[None]]
    ) -> T:
        """Call ``reset`` after each failure: a link can die without closing."""
        for _ in range(self.retries + 1):
            try:
                async with asyncio.timeout(self.timeout_s):
                    return await attempt()
            except TimeoutError:
                cause = f"no answer in {self.timeout_s:g} s"
            except OSError as error:
                cause = error.strerror or str(error)
            await reset()
        raise LinkError(f"{self.peer}: {cause} (tried {self.retries + 1} times)")
