"""A request for stored stacks. It is spelt as the topic on which the answer is to come."""

import re
from typing import NamedTuple, Self

from csemrt._wire.topics import NAME

FETCH = "fetch/"
_REQUEST = re.compile(
    rf"{FETCH}({NAME.pattern})/({NAME.pattern}|\*)/([0-9]{{1,19}})/([0-9]{{1,19}})/v1"
)


class Request(NamedTuple):
    """For the stacks that start in ``[start_ns, end_ns)``. The asker makes up the ``token``."""

    token: str
    station: str | None
    start_ns: int
    end_ns: int

    @property
    def topic(self) -> str:
        return f"{FETCH}{self.token}/{self.station or '*'}/{self.start_ns}/{self.end_ns}/v1"

    @classmethod
    def in_topic(cls, topic: str) -> Self | None:
        match = _REQUEST.fullmatch(topic)
        if not match:
            return None
        start_ns, end_ns = (min(int(text), 2**63 - 1) for text in match.group(3, 4))
        return cls(match[1], None if match[2] == "*" else match[2], start_ns, end_ns)


def asking_topic(daemon: str) -> str:
    """Where a request is published, on MQTT."""
    return f"{FETCH}{daemon}/v1"
