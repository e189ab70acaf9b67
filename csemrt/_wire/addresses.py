"""The addresses of MQTT brokers and navigation feeds."""

import re
from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import urlsplit

from csemrt._core.errors import CsemrtError

_PORTS = {"mqtt": 1883, "mqtts": 8883}

_SERIAL = re.compile(r"serial://(?P<device>[^?]+)(\?baud=(?P<baud>[1-9]\d{0,6}))?")


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    tls: bool

    @classmethod
    def at(cls, url: str) -> "Broker":
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            parts, port = urlsplit(""), None
        if parts.username or parts.password:
            raise CsemrtError("a broker's URL must not hold a user name or password")
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/"):
            raise CsemrtError("a broker's URL must be like mqtt://127.0.0.1:1883")
        return cls(parts.hostname, port or _PORTS[parts.scheme], parts.scheme == "mqtts")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def is_mqtt(url: str) -> bool:
    return url.partition("://")[0] in _PORTS


@dataclass(frozen=True, slots=True)
class FeedAddress:
    """A host and port, or for ``serial`` a device and its baud rate."""

    scheme: str
    place: str
    number: int

    @classmethod
    def parse(cls, url: str) -> "FeedAddress":
        if found := _SERIAL.fullmatch(url):
            return cls("serial", found["device"], int(found["baud"] or 4800))
        try:
            parts = urlsplit(url)
            if parts.scheme in ("udp", "tcp") and parts.hostname and parts.port:
                return cls(parts.scheme, parts.hostname, parts.port)
        except ValueError:
            pass
        raise CsemrtError(
            f"{url!r} is not a navigation feed: write udp://HOST:PORT, tcp://HOST:PORT "
            "or serial:///dev/ttyUSB0?baud=4800"
        )
