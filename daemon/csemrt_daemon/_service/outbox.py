"""Numbers each message, and hands it to every output."""

import secrets
from collections import Counter
from collections.abc import Sequence

from csemrt._wire.packing import pack
from csemrt._wire.stacks import Message
from csemrt._wire.topics import topic
from csemrt_drivers._links.link import Output


class Outbox:
    def __init__(self, outputs: Sequence[Output]) -> None:
        self.outputs = list(outputs)
        self.run_id = secrets.token_hex(8)
        self._sent: Counter[str] = Counter()

    def stamp(self, name: str) -> Message:
        """The keys by which a client can tell that it missed a message on this topic."""
        self._sent[name] += 1
        return {"run_id": self.run_id, "n": self._sent[name] - 1}

    def publish(self, kind: str, station: str, message: Message, keep: bool = False) -> None:
        """Never waits. ``keep`` marks a result, which the next on its topic does not replace."""
        name = topic(kind, station)
        payload = pack(message | self.stamp(name))
        for output in self.outputs:
            output.publish(name, payload, keep)
