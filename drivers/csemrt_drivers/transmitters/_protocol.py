"""What the daemon asks of a transmitter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from csemrt import CsemrtError
from csemrt.waveforms import SwitchTable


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
