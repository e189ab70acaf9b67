"""Numbers each message, and hands it to every output."""

import secrets
from collections import Counter

from csemrt._wire.stacks import Message, pack
from csemrt._wire.topics import topic
from csemrt_drivers._links.link import Output


class Outbox:
    def __init__(self) -> None:
        self.outputs: list[Output] = []
        self.run_id = secrets.token_hex(8)
        self.latest: dict[str, bytes] = {}
        """On each topic, for a client that joins late."""
        self._latest_ns: dict[str, int] = {}
        self._sent: Counter[str] = Counter()

    def stamp(self, name: str) -> Message:
        """The keys by which a client can tell that it missed a message on this topic."""
        self._sent[name] += 1
        return {"run_id": self.run_id, "n": self._sent[name] - 1}

    def publish(self, kind: str, station: str, message: Message, keep: bool = False) -> None:
        """Never waits. ``keep`` marks a result, which the next on its topic does not replace."""
        name = topic(kind, station)
        payload = pack(message | self.stamp(name))
        # The revision of an old stack is news, but not the latest value.
        latest = not (
            kind == "stack"
            and message["revision"]
            and message["start_ns"] < self._latest_ns.get(name, 0)
        )
        for output in self.outputs:
            output.publish(name, payload, keep, latest)
        if latest:
            self.latest[name], self._latest_ns[name] = payload, message.get("start_ns", 0)
