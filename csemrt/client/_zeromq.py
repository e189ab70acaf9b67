"""The client's ends of ZeroMQ."""

import time
from collections.abc import Sequence

import zmq

from csemrt._errors import CsemrtError

_TYPES = {"push": zmq.PUSH, "dealer": zmq.DEALER, "pub": zmq.XPUB}


def _open(
    context: zmq.Context[zmq.Socket[bytes]], kind: int, url: str, bind: bool
) -> zmq.Socket[bytes]:
    socket = context.socket(kind)
    socket.set(zmq.LINGER, 0)
    socket.set(zmq.TCP_KEEPALIVE, 1)
    socket.set(zmq.IPV6, int("[" in url))
    try:
        (socket.bind if bind else socket.connect)(url)
    except zmq.ZMQError as error:
        context.destroy()
        raise CsemrtError(
            f"cannot use {url!r} ({zmq.strerror(error.errno or 0)}): "
            "an address is like tcp://127.0.0.1:5602 or mqtt://127.0.0.1:1883"
        ) from None
    return socket


class ZmqReceiver:
    def __init__(self, url: str, kinds: Sequence[str], stations: Sequence[str], bind: bool) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = _open(self._context, zmq.SUB, url, bind)
        for kind in kinds:
            for station in stations if stations and kind != "status" else [None]:
                self._socket.subscribe(f"csem/{kind}/{station}/" if station else f"csem/{kind}/")

    def receive(self, timeout_s: float | None) -> tuple[str, bytes] | None:
        if not self._socket.poll(None if timeout_s is None else round(timeout_s * 1000)):
            return None
        frames = self._socket.recv_multipart()
        return frames[0].decode("latin-1"), frames[-1]

    def close(self) -> None:
        self._context.destroy()


class ZmqSender:
    def __init__(self, url: str, socket: str, bind: bool, timeout_s: float) -> None:
        self._url, self._timeout_s = url, timeout_s
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = _open(self._context, _TYPES[socket], url, bind)
        self._socket.set(zmq.SNDTIMEO, round(timeout_s * 1000))
        self._acknowledged = socket == "dealer"
        if socket == "pub":
            self._socket.set(zmq.XPUB_NODROP, 1)
            # What is published before a subscription arrives is lost.
            if not self._socket.poll(round(timeout_s * 1000)):
                self._context.destroy()
                raise TimeoutError(f"no daemon subscribed at {url} in {timeout_s:g} s")
            time.sleep(0.05)

    def send(self, topic: str, payload: bytes) -> None:
        try:
            self._socket.send_multipart([topic.encode(), payload])
        except zmq.Again:
            raise TimeoutError(f"{self._url} took nothing for {self._timeout_s:g} s") from None
        while self._acknowledged and self._socket.poll(0):
            self._socket.recv_multipart()

    def close(self) -> None:
        self._context.destroy(linger=round(self._timeout_s * 1000))
