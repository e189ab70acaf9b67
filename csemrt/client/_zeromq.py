"""The client's ends of ZeroMQ."""

import contextlib
import time
from collections.abc import Callable, Sequence

import zmq
from zmq.utils.monitor import recv_monitor_message

from csemrt._core.errors import CsemrtError
from csemrt._wire.stacks import unpack
from csemrt.client._credentials import CurveKeys
from csemrt.client._resending import KEPT_BYTES, SentMessage, Unacknowledged

_POLL_MS = 50
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH


class _ZmqClient:
    """A socket, and a monitor of its connections."""

    def __init__(self, kind: int, url: str, bind: bool, curve: CurveKeys | None) -> None:
        self._url = url
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = socket = self._context.socket(kind)
        socket.set(zmq.LINGER, 0)
        socket.set(zmq.TCP_KEEPALIVE, 1)
        socket.set(zmq.TCP_KEEPALIVE_IDLE, 10)
        socket.set(zmq.TCP_KEEPALIVE_INTVL, 5)
        socket.set(zmq.TCP_KEEPALIVE_CNT, 3)
        socket.set(zmq.IPV6, int("[" in url))
        socket.set(zmq.IMMEDIATE, int(kind == zmq.DEALER))  # which keeps a queue of its own
        socket.monitor("inproc://events", _EVENTS)
        self._events = self._context.socket(zmq.PAIR)
        self._events.set(zmq.RCVHWM, 0)  # a full queue here would stop the socket
        self._events.connect("inproc://events")
        try:
            if curve:
                socket.set(zmq.CURVE_SERVERKEY, curve.server_key)
                socket.set(zmq.CURVE_SECRETKEY, curve.secret_key)
                socket.set(zmq.CURVE_PUBLICKEY, zmq.curve_public(curve.secret_key))
            (socket.bind if bind else socket.connect)(url)
        except zmq.ZMQError as error:
            self.abandon()
            raise CsemrtError(
                f"cannot use {url!r} ({zmq.strerror(error.errno or 0)}): "
                "an address is like tcp://127.0.0.1:5602 or mqtt://127.0.0.1:1883"
            ) from None

    def abandon(self, linger_s: float = 0.0) -> None:
        if not self._context.closed:
            self._socket.monitor(None, 0)
            self._events.close(linger=0)
            self._context.destroy(linger=round(linger_s * 1000))

    def _has_connected_anew(self) -> bool:
        anew = False
        while _is_readable(self._events):
            if recv_monitor_message(self._events)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise CsemrtError(f"{self._url} refused this key: add it to allowed_keys there")
            anew = True
        return anew


def _is_readable(socket: zmq.Socket[bytes]) -> bool:
    return bool(int(socket.get(zmq.EVENTS)) & int(zmq.POLLIN))


class ZmqReceiver(_ZmqClient):
    """A SUB socket on a daemon's output."""

    def __init__(
        self,
        url: str,
        kinds: Sequence[str],
        stations: Sequence[str],
        bind: bool,
        curve: CurveKeys | None,
    ) -> None:
        super().__init__(zmq.SUB, url, bind, curve)
        for kind in kinds:
            for station in stations if stations and kind != "status" else [None]:
                self._socket.subscribe(f"csem/{kind}/{station}/" if station else f"csem/{kind}/")
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._events, zmq.POLLIN)

    def receive(self, timeout_s: float | None) -> tuple[str, bytes] | None:
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while not _is_readable(self._socket):
            self._has_connected_anew()
            left_ms = None if deadline is None else round(max(deadline - time.monotonic(), 0) * 1e3)
            if not self._poller.poll(left_ms):
                return None
        frames = self._socket.recv_multipart()
        return frames[0].decode("latin-1"), frames[-1]

    def ask(self, topic: str, daemon: str) -> None:
        """Send a request, by subscribing to its topic."""
        self._socket.subscribe(topic)

    def stop_asking(self, topic: str) -> None:
        self._socket.unsubscribe(topic)


class ZmqSender(_ZmqClient):
    """A PUSH or PUB socket on a daemon's input. Nothing comes back."""

    def __init__(
        self, url: str, socket: str, bind: bool, curve: CurveKeys | None, timeout_s: float
    ) -> None:
        super().__init__(zmq.PUSH if socket == "push" else zmq.XPUB, url, bind, curve)
        self._timeout_s = timeout_s
        self._socket.set(zmq.SNDTIMEO, round(timeout_s * 1000))
        if socket == "pub":
            self._socket.set(zmq.XPUB_NODROP, 1)
            # What is published before a subscription arrives is lost.
            if not self._socket.poll(round(timeout_s * 1000)):
                self.abandon()
                raise TimeoutError(f"no daemon subscribed at {url} in {timeout_s:g} s")
            time.sleep(0.05)

    def send(self, parcel: SentMessage) -> None:
        self._has_connected_anew()
        try:
            self._socket.send_multipart([parcel.topic.encode(), parcel.payload])
        except zmq.Again:
            raise TimeoutError(f"{self._url} took nothing for {self._timeout_s:g} s") from None

    def flush(self, timeout_s: float) -> None:
        """Do nothing: there are no acknowledgements to wait for."""


class ZmqDealer(_ZmqClient):
    """Keeps each message until a ``router`` input says that it is on disk."""

    def __init__(self, url: str, bind: bool, curve: CurveKeys | None, timeout_s: float) -> None:
        super().__init__(zmq.DEALER, url, bind, curve)
        self._timeout_s = timeout_s
        self._kept = Unacknowledged()

    def send(self, parcel: SentMessage) -> None:
        self._work_until(lambda: self._kept.size + parcel.size <= KEPT_BYTES, self._timeout_s)
        self._kept.add(parcel, time.monotonic())
        self._exchange()

    def flush(self, timeout_s: float) -> None:
        self._work_until(lambda: not self._kept, timeout_s)

    def _work_until(self, done: Callable[[], bool], timeout_s: float) -> None:
        size, since = self._kept.size, time.monotonic()
        while not done():
            self._socket.poll(_POLL_MS, zmq.POLLIN | zmq.POLLOUT * bool(self._kept.next_to_send()))
            self._exchange()
            if self._kept.size < size:
                size, since = self._kept.size, time.monotonic()
            elif time.monotonic() - since > timeout_s:
                raise TimeoutError(
                    f"{self._url} acknowledged nothing for {timeout_s:g} s: "
                    f"{len(self._kept)} messages may not be stored"
                )

    def _exchange(self) -> None:
        kept, now = self._kept, time.monotonic()
        while _is_readable(self._socket):
            with contextlib.suppress(ValueError, KeyError, TypeError):
                kept.acknowledge(unpack(self._socket.recv_multipart()[-1])["seq"], now)
        if self._has_connected_anew():
            kept.start_over()
        kept.probe(now)
        with contextlib.suppress(zmq.Again):
            while parcel := kept.next_to_send():
                self._socket.send_multipart([parcel.topic.encode(), parcel.payload], zmq.NOBLOCK)
                kept.note_sent()
