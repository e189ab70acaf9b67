"""One ZeroMQ socket of the daemon's: bound or connected, open or guarded by CURVE."""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator
from zmq.utils.monitor import recv_monitor_message

from csemrt._errors import CsemrtError

_POLL_MS = 100  # a send can swallow the socket's wake-up, so no poll waits for ever


@dataclass(frozen=True, slots=True)
class Endpoint:
    """With a ``secret_key``, only the ``allowed`` public keys get in, and its own."""

    address: str
    bind: bool
    secret_key: bytes | None = field(default=None, repr=False)
    allowed: frozenset[bytes] = frozenset()

    def extends(self, other: "Endpoint") -> bool:
        """Whether it differs, if at all, only by letting more keys in."""
        return self.allowed >= other.allowed and replace(self, allowed=other.allowed) == other


class Port:
    """Make it on the event loop. ``endpoint`` may be replaced by one that extends it."""

    def __init__(
        self, label: str, kind: int, endpoint: Endpoint, options: Mapping[zmq.SocketOption, int]
    ) -> None:
        self.name, self.endpoint = f"{label} {endpoint.address}", endpoint
        self.strangers = 0
        # A context of its own has an authenticator of its own, and frees the port when it ends.
        self._context = zmq.asyncio.Context()
        self._awaitable = self._context.socket(kind)
        self._socket: zmq.Socket[bytes] = zmq.Socket(self._awaitable)
        self._authenticator = self._guard(endpoint.secret_key) if endpoint.secret_key else None
        # TCP's keepalive, not ZeroMQ's heartbeat, which can abort the process when a queue is full.
        self._socket.set(zmq.TCP_KEEPALIVE, 1)
        self._socket.set(zmq.TCP_KEEPALIVE_IDLE, 10)
        self._socket.set(zmq.TCP_KEEPALIVE_INTVL, 5)
        self._socket.set(zmq.TCP_KEEPALIVE_CNT, 3)
        self._socket.set(zmq.IPV6, int("[" in endpoint.address))
        for option, value in options.items():
            self._socket.set(option, value)
        self._connected = endpoint.bind
        self._events = None if endpoint.bind else self._watch()
        try:
            (self._socket.bind if endpoint.bind else self._socket.connect)(endpoint.address)
        except zmq.ZMQError as error:
            self._shut()
            self._context.term()
            verb, reason = "bind" if endpoint.bind else "connect to", zmq.strerror(error.errno or 0)
            raise CsemrtError(f"cannot {verb} {endpoint.address}: {reason}") from None

    @property
    def trouble(self) -> str | None:
        while self._events and self._events.poll(0):
            event = recv_monitor_message(self._events)["event"]
            self._connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        return None if self._connected else "not connected"

    def callback(self, domain: str, key: bytes) -> bool:
        """The authenticator asks this of each client's public key."""
        own = self.endpoint.secret_key and zmq.curve_public(self.endpoint.secret_key)
        known = key == own or key in self.endpoint.allowed
        self.strangers += not known
        return known

    async def finish(self) -> None:
        """The socket lingers by itself, as it closes."""

    async def close(self) -> None:
        self._shut()
        await asyncio.to_thread(self._context.term)

    async def _wait(self) -> None:
        await self._awaitable.poll(_POLL_MS)

    def _is_readable(self) -> bool:
        return bool(int(self._socket.get(zmq.EVENTS)) & int(zmq.POLLIN))

    def _redial(self) -> None:
        with contextlib.suppress(zmq.ZMQError):  # it has given the address up already
            self._socket.disconnect(self.endpoint.address)
        self._socket.connect(self.endpoint.address)

    def _guard(self, secret_key: bytes) -> AsyncioAuthenticator:
        authenticator = AsyncioAuthenticator(self._context)
        authenticator.configure_curve_callback(credentials_provider=self)
        authenticator.start()
        self._socket.set(zmq.CURVE_SERVER, 1)
        self._socket.set(zmq.CURVE_SECRETKEY, secret_key)
        return authenticator

    def _watch(self) -> zmq.Socket[bytes]:
        address = "inproc://events"
        self._socket.monitor(address, zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        events: zmq.Socket[bytes] = zmq.Socket(self._context, zmq.PAIR)
        events.set(zmq.RCVHWM, 0)  # a full queue here would stop the socket
        events.connect(address)
        return events

    def _shut(self) -> None:
        if self._events:
            self._socket.monitor(None, 0)
            self._events.close(linger=0)
            self._events = None
        self._awaitable.close()
        if self._authenticator:
            self._authenticator.stop()
