"""Topics are ``csem/<kind>/<station>/v1``."""

import re

from csemrt._errors import CsemrtError

NAME = re.compile(r"[A-Za-z0-9_-]{1,32}")
NAME_RULE = "1 to 32 of A-Z a-z 0-9 _ -"
_TOPIC = re.compile(rf"csem/({NAME.pattern})/({NAME.pattern})/v1")


def checked_name(name: str, what: str) -> str:
    if not NAME.fullmatch(name):
        raise CsemrtError(f"{what} {name[:40]!r} must be {NAME_RULE}")
    return name


def topic(kind: str, station: str) -> str:
    return f"csem/{kind}/{station}/v1"


def parse_topic(text: str) -> tuple[str, str]:
    """The kind and the station."""
    match = _TOPIC.fullmatch(text)
    if not match:
        raise CsemrtError(f"the topic {text[:80]!r} is not csem/<kind>/<station>/v1")
    return match[1], match[2]
