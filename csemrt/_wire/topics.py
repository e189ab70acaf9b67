"""Topics, ``csem/<kind>/<station>/v1``, and the request for stored stacks that a topic spells."""

import re
from typing import NamedTuple, Self

from csemrt._core.errors import CsemrtError

NAME = re.compile(r"[A-Za-z0-9_-]{1,32}")
NAME_RULE = "1 to 32 of A-Z a-z 0-9 _ -"
_TOPIC = re.compile(rf"csem/({NAME.pattern})/({NAME.pattern})/v1")

FETCH = "fetch/"
_REQUEST = re.compile(
    rf"{FETCH}({NAME.pattern})/({NAME.pattern}|\*)/([0-9]{{1,19}})/([0-9]{{1,19}})/v1"
)


def checked_name(name: str, what: str) -> str:
    if not NAME.fullmatch(name):
        raise CsemrtError(f"{what} {name[:40]!r} must be {NAME_RULE}")
    return name


def topic(kind: str, station: str) -> str:
    return f"csem/{kind}/{station}/v1"


def parse_topic(text: str) -> tuple[str, str]:
    """A topic's kind and station."""
    match = _TOPIC.fullmatch(text)
    if not match:
        raise CsemrtError(f"the topic {text[:80]!r} is not csem/<kind>/<station>/v1")
    return match[1], match[2]


class FetchRequest(NamedTuple):
    """A request for the stacks that start in ``[start_ns, end_ns)``. The client picks ``token``."""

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
