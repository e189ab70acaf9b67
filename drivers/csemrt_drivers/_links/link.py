"""What the daemon asks of an input and of an output."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple, Protocol


class Delivery(NamedTuple):
    """A message as it arrived. ``token`` is whatever its input needs to acknowledge it.

    If even its framing was wrong, ``fault`` says how. ``origin`` is whatever its input needs
    to name the sender.
    """

    topic: str
    payload: bytes
    token: Any = None
    fault: str | None = None
    origin: Any = None


class Receipt(NamedTuple):
    """A delivery that is on disk, or was refused and is not wanted again."""

    token: Any
    station: str | None = None
    seq: int | None = None


Deliver = Callable[["Input", list[Delivery]], Awaitable[None]]
Ask = Callable[["Output", str], None]
"""Takes a client's request for stored stacks: the topic on which to answer."""


class Link(Protocol):
    """What inputs and outputs have in common."""

    name: str
    strangers: int
    """How many times it has refused a key."""

    @property
    def trouble(self) -> str | None:
        """Why the link is down, if it is known to be."""

    async def finish(self) -> None:
        """Give what is queued a moment to leave. It is called while the link still runs."""

    async def close(self) -> None:
        """Release the link. It is called once the link has stopped running."""


class Input(Link, Protocol):
    """A source of messages, which acknowledges them when told to."""

    async def run(self, deliver: Deliver) -> None:
        """Hand over batches of messages until cancelled, reconnecting as needed."""

    def acknowledge(self, receipts: Sequence[Receipt], stamp: Callable[[str], Any]) -> None:
        """Acknowledge, without waiting. ``stamp(topic)`` gives the keys that all carry."""

    def ask_again(self) -> None:
        """Have the messages that were dropped unacknowledged sent again: there is now room."""

    def sender(self, delivery: Delivery) -> str:
        """Who sent it, for the log."""


class Output(Link, Protocol):
    """A destination for published messages, and for answers to requests."""

    dropped: int
    """Messages known not to have been sent."""

    async def run(self) -> None: ...

    def publish(self, topic: str, payload: bytes, keep: bool, latest: bool) -> None:
        """Send without waiting. ``keep`` marks a result, which the next does not replace.

        The ``latest`` is the one to give a client that joins late.
        """

    def answer(self, topic: str, payload: bytes) -> None:
        """Send to the client that asked, without waiting."""
