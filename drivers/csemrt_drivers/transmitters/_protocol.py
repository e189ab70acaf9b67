"""What the daemon asks of a driver, and the timeouts and retries that ours share."""

import asyncio
import math
import socket
import struct
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from csemrt import CsemrtError
from csemrt.waveforms import SwitchTable

T = TypeVar("T")
DISCARD_ON_CLOSE = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
"""A socket's option. Without it, a command that was given up goes out when a cut link returns."""


class LinkError(CsemrtError):
    """No usable answer came. The transmitter may or may not have obeyed."""


class RefusedError(CsemrtError):
    """The transmitter answered that it will not obey, and changed nothing."""


@dataclass(frozen=True, slots=True)
class Change:
    """From this UTC time on, repeat ``table`` from its first segment; if None, be off."""

    from_ns: int
    table: SwitchTable | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """What a transmitter says of itself at ``t_ns`` by its own clock.

    ``pending`` are the changes still to come, earliest first. ``current_a`` is a reading of the
    peak current, if it has one.
    """

    t_ns: int
    running: Change
    pending: tuple[Change, ...] = ()
    current_a: float | None = None


class Transmitter(Protocol):
    """A driver. The transmitter's own clock does the switching.

    Making a driver touches nothing: each call connects if need be. Calls never overlap, but any
    may be cancelled to make way for `off`. A call ends in bounded time, raising `LinkError` or
    `RefusedError` if it failed.
    """

    async def upload(self, changes: Sequence[Change]) -> None:
        """Replace the pending changes with all of these, or refuse them all if one is late."""

    async def off(self) -> None:
        """Switch off at once, and drop the pending changes."""

    async def read(self) -> Report:
        """Ask the transmitter, changing nothing. Never answer from what was sent to it."""

    async def close(self) -> None:
        """Let go of the link, and leave the transmitter as it is."""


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
