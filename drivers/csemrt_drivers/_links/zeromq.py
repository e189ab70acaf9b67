"""ZeroMQ inputs and outputs, bound or connected, open or guarded by keys."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator
from zmq.utils.monitor import recv_monitor_message

from csemrt._core.errors import CsemrtError
from csemrt._wire.inbound import MOST_BYTES
from csemrt._wire.stacks import pack
from csemrt._wire.topics import FETCH, topic
from csemrt_drivers._links.link import Ask, Deliver, Delivery, Receipt

_POLL_MS = 100  # a send can swallow the socket's wake-up, so no poll waits for ever

InputSocket = Literal["sub", "pull", "router"]
_TYPES = {"sub": zmq.SUB, "pull": zmq.PULL, "router": zmq.ROUTER}
_BATCH_MESSAGES, _BATCH_BYTES = 256, 4 * 2**20
_INPUT_QUEUE = 256  # for each sender
_SUB_QUEUE = 50_000  # a publisher drops what does not fit, so a subscriber needs room for bursts
_OUTPUT_QUEUE = 10_000  # for each client
_SILENT_S, _LONGEST_SILENT_S = 10.0, 300.0
_LOOK_S = 0.001  # for new subscriptions, during a burst: looking costs more than sending
_ROOT = b"csem/"


@dataclass(frozen=True, slots=True)
class Endpoint:
    """A socket's address and keys.

    With a ``secret_key``, only the ``allowed`` public keys get in, and its own.
    """

    address: str
    bind: bool
    secret_key: bytes | None = field(default=None, repr=False)
    allowed: frozenset[bytes] = frozenset()

    def extends(self, other: "Endpoint") -> bool:
        """Whether it differs, if at all, only by letting more keys in."""
        return self.allowed >= other.allowed and replace(self, allowed=other.allowed) == other


class Port:
    """A ZeroMQ socket of the daemon's, with its authentication.

    Make it on the event loop. ``endpoint`` may be replaced by one that extends it.
    """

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
        """Whether a client's public key is allowed. The authenticator calls this."""
        own = self.endpoint.secret_key and zmq.curve_public(self.endpoint.secret_key)
        known = key == own or key in self.endpoint.allowed
        self.strangers += not known
        return known

    async def finish(self) -> None:
        """Do nothing: the socket lingers by itself, as it closes."""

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


class ZmqInput(Port):
    """A ZeroMQ input. One that connects does so afresh after a silence: the link may be dead."""

    def __init__(self, kind: InputSocket, endpoint: Endpoint) -> None:
        options = {
            zmq.LINGER: 500,
            zmq.RCVHWM: _SUB_QUEUE if kind == "sub" else _INPUT_QUEUE,
            # Above the limit, so that a message just over it is refused by name.
            zmq.MAXMSGSIZE: 2 * MOST_BYTES,
        }
        self._router = kind == "router"
        if self._router:  # a sender that names itself may be back before it is missed
            options[zmq.ROUTER_HANDOVER] = 1
        super().__init__(kind, _TYPES[kind], endpoint, options)
        if kind == "sub":
            self._socket.subscribe(b"csem/samples/")
            self._socket.subscribe(b"csem/nav/")

    async def run(self, deliver: Deliver) -> None:
        last_at = redialled = time.monotonic()
        pause_s = 0.0
        while True:
            await self._wait()
            now = time.monotonic()
            if batch := self._drain():
                pause_s = max(0.99 * pause_s, min(now - last_at, _LONGEST_SILENT_S / 3))
                await deliver(self, batch)
                last_at = redialled = time.monotonic()
                await asyncio.sleep(0)  # a poll does not yield while messages are waiting
            elif not self.endpoint.bind:
                # It does not connect again by itself after a refusal or an oversize frame.
                limit_s = max(_SILENT_S, 3 * pause_s, min(redialled - last_at, _LONGEST_SILENT_S))
                if now - redialled > (_SILENT_S / 5 if self.trouble else limit_s):
                    self._redial()
                    redialled = now

    def _drain(self) -> list[Delivery]:
        batch: list[Delivery] = []
        size, receive = 0, self._socket.recv
        while len(batch) < _BATCH_MESSAGES and size < _BATCH_BYTES:
            try:
                frames = [receive(zmq.NOBLOCK, copy=False)]
            except zmq.Again:
                break
            while frames[-1].more:
                frames.append(receive(copy=False))
            peer = frames.pop(0).bytes if self._router else None
            if len(frames) == 2:
                name, payload = frames[0].bytes[:200].decode("latin-1"), frames[1].bytes
                batch.append(Delivery(name, payload, peer, None, frames[0]))
                size += len(payload)
            else:
                fault = f"a message is two frames, topic and payload, not {len(frames)}"
                batch.append(Delivery("", b"", peer, fault, frames[0] if frames else None))
                size += sum(map(len, frames))
        return batch

    def acknowledge(self, receipts: Sequence[Receipt], stamp: Callable[[str], Any]) -> None:
        seqs: defaultdict[tuple[bytes, str], list[int]] = defaultdict(list)
        for peer, station, seq in () if self._awaitable.closed else receipts:
            if station is not None and seq is not None:
                seqs[peer, station].append(seq)
        for (peer, station), listed in seqs.items():
            name = topic("ack", station)
            payload = pack({"station": station, "seq": listed, **stamp(name)})
            self._socket.send_multipart([peer, name.encode(), payload], zmq.NOBLOCK)

    def ask_again(self) -> None:
        """Do nothing: a sender finds for itself that it has had no ack."""

    def sender(self, delivery: Delivery) -> str:
        try:
            return f"{delivery.origin.get('Peer-Address')} on {self.name}"
        except (zmq.ZMQError, AttributeError):
            return self.name


class ZmqOutput(Port):
    """A ZeroMQ output. A new subscription first gets the ``latest`` message of each topic."""

    dropped = 0  # what a slow client misses, only it can tell

    def __init__(self, endpoint: Endpoint, latest: Mapping[str, bytes], ask: Ask) -> None:
        options = {
            zmq.LINGER: 1000,
            zmq.SNDHWM: _OUTPUT_QUEUE,
            zmq.MAXMSGSIZE: 1024,
            zmq.IMMEDIATE: 1,
            zmq.XPUB_MANUAL: 1,
        }
        super().__init__("pub", zmq.XPUB, endpoint, options)
        self._latest, self._ask = latest, ask
        self._looked_at, self._in_burst = 0.0, False

    async def run(self) -> None:
        while True:
            await self._wait()
            self._take_subscriptions()
            await asyncio.sleep(0)

    def publish(self, topic: str, payload: bytes, keep: bool, latest: bool) -> None:
        if time.monotonic() > self._looked_at + _LOOK_S:
            self._take_subscriptions()
        self._send(topic, payload)
        if not self._in_burst:
            self._in_burst = True
            asyncio.get_running_loop().call_soon(self._end_burst)

    def answer(self, topic: str, payload: bytes) -> None:
        if not self._awaitable.closed:
            self._send(topic, payload)

    def _send(self, topic: str, payload: bytes) -> None:
        self._socket.send(topic.encode(), zmq.SNDMORE)
        self._socket.send(payload)

    def _end_burst(self) -> None:
        """Look for new subscriptions, whose wake-up a burst of sends may have swallowed."""
        self._in_burst = False
        if not self._awaitable.closed:
            self._take_subscriptions()

    def _take_subscriptions(self) -> None:
        self._looked_at = time.monotonic()
        for _ in range(_BATCH_MESSAGES):
            if not self._is_readable():
                return
            message = self._socket.recv()
            # "Everything" stops short of the answers to other clients.
            wanted, prefix = message[:1], message[1:] or _ROOT
            text = prefix.decode("latin-1")
            if wanted == b"\0":
                self._socket.unsubscribe(prefix)
            elif wanted == b"\1" and text.startswith(FETCH):
                self._socket.subscribe(prefix)
                self._ask(self, text)
            elif wanted == b"\1":
                self._greet(text)
                self._socket.subscribe(prefix)

    def _greet(self, prefix: str) -> None:
        # The socket cannot address one client, but it can send to all who are *not* yet
        # subscribed. That spares the subscribers a repeat, and the rest discard it themselves.
        self._socket.set(zmq.INVERT_MATCHING, 1)
        for name, payload in self._latest.items():
            if name.startswith(prefix):
                self._send(name, payload)
        self._socket.set(zmq.INVERT_MATCHING, 0)
