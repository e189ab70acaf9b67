"""What the daemon asks of an input and of an output."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple, Protocol


class Delivery(NamedTuple):
    """A message as it arrived. ``token`` is whatever its input needs to acknowledge it.

    If even its framing was wrong, ``fault`` says how.
    """

    topic: str
    payload: bytes
    token: Any = None
    fault: str | None = None


class Receipt(NamedTuple):
    """A delivery that is on disk, or was refused and is not wanted again."""

    token: Any
    station: str | None = None
    seq: int | None = None


Deliver = Callable[["Input", list[Delivery]], Awaitable[None]]


class Link(Protocol):
    name: str

    @property
    def trouble(self) -> str | None:
        """Why the link is down, if it is known to be."""

    async def close(self) -> None: ...


class Input(Link, Protocol):
    async def run(self, deliver: Deliver) -> None:
        """Hand over batches of messages until cancelled, reconnecting as needed."""

    def acknowledge(self, receipts: Sequence[Receipt], stamp: Callable[[str], Any]) -> None:
        """Tell the senders, without waiting. ``stamp(topic)`` gives the keys that all carry."""

    def sender(self, delivery: Delivery) -> str:
        """Who sent it, for the log."""


class Output(Link, Protocol):
    dropped: int
    """Messages known not to have been sent."""

    async def run(self) -> None: ...

    def publish(self, topic: str, payload: bytes, keep: bool) -> None:
        """Send without waiting. ``keep`` marks a result, which the next does not replace."""
