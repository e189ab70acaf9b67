"""Where a broker is."""

from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import urlsplit

from csemrt._errors import CsemrtError

_PORTS = {"mqtt": 1883, "mqtts": 8883}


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
