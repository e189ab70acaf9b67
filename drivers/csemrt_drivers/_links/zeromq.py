"""ZeroMQ inputs and outputs."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Literal

import zmq
import zmq.asyncio

from csemrt._errors import CsemrtError
from csemrt._wire.inbound import MOST_BYTES
from csemrt._wire.packing import pack
from csemrt._wire.topics import topic
from csemrt_drivers._links.link import Deliver, Delivery, Receipt

InputSocket = Literal["sub", "pull", "router"]
_TYPES = {"sub": zmq.SUB, "pull": zmq.PULL, "router": zmq.ROUTER}
_BATCH_MESSAGES, _BATCH_BYTES = 256, 4 * 2**20
_SUB_QUEUE = 50_000  # a publisher drops what does not fit, so a subscriber needs room for bursts
_OUTPUT_QUEUE = 10_000  # for each client


def _open(kind: int, address: str, bind: bool, options: dict[int, int]) -> zmq.Socket[bytes]:
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    # TCP's keepalive, not ZeroMQ's heartbeat, which can abort the process when a queue is full.
    socket.set(zmq.TCP_KEEPALIVE, 1)
    socket.set(zmq.TCP_KEEPALIVE_IDLE, 10)
    socket.set(zmq.TCP_KEEPALIVE_INTVL, 5)
    socket.set(zmq.IPV6, int("[" in address))
    for option, value in options.items():
        socket.set(option, value)
    try:
        (socket.bind if bind else socket.connect)(address)
    except zmq.ZMQError as error:
        socket.close(linger=0)
        verb = "bind" if bind else "connect to"
        raise CsemrtError(f"cannot {verb} {address}: {zmq.strerror(error.errno or 0)}") from None
    return socket


class ZmqInput:
    trouble: str | None = None

    def __init__(self, kind: InputSocket, address: str, bind: bool) -> None:
        self.name = f"{kind} {address}"
        self._router = kind == "router"
        # Above the limit, so that a message just over it is refused by name, not cut off silently.
        options = {zmq.LINGER: 500, zmq.MAXMSGSIZE: 2 * MOST_BYTES}
        if kind == "sub":
            options[zmq.RCVHWM] = _SUB_QUEUE
        self._socket = _open(_TYPES[kind], address, bind, {int(k): v for k, v in options.items()})
        if kind == "sub":
            self._socket.subscribe(b"csem/samples/")
            self._socket.subscribe(b"csem/nav/")
        self._awaitable = zmq.asyncio.Socket.from_socket(self._socket)

    async def run(self, deliver: Deliver) -> None:
        while True:
            # Sending an ack can swallow the socket's wake-up, hence the timeout.
            await self._awaitable.poll(100 if self._router else None)
            if batch := self._drain():
                await deliver(self, batch)
            await asyncio.sleep(0)  # a poll does not yield while messages are waiting

    def _drain(self) -> list[Delivery]:
        batch: list[Delivery] = []
        size = 0
        while len(batch) < _BATCH_MESSAGES and size < _BATCH_BYTES:
            try:
                frames = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                break
            peer = frames.pop(0) if self._router else None
            if len(frames) == 2:
                batch.append(Delivery(frames[0][:200].decode("latin-1"), frames[1], peer))
                size += len(frames[1])
            else:
                fault = f"a message is two frames, topic and payload, not {len(frames)}"
                batch.append(Delivery("", b"", peer, fault))
        return batch

    def acknowledge(self, receipts: Sequence[Receipt], stamp: Callable[[str], Any]) -> None:
        seqs: defaultdict[tuple[bytes, str], list[int]] = defaultdict(list)
        for peer, station, seq in receipts:
            if station is not None and seq is not None:
                seqs[peer, station].append(seq)
        for (peer, station), listed in seqs.items():
            name = topic("ack", station)
            payload = pack({"station": station, "seq": listed, **stamp(name)})
            self._socket.send_multipart([peer, name.encode(), payload], zmq.NOBLOCK)

    def sender(self, delivery: Delivery) -> str:
        return f"{self.name}, peer {delivery.token.hex()}" if delivery.token else self.name

    async def close(self) -> None:
        self._awaitable.close()


class ZmqOutput:
    trouble: str | None = None
    dropped = 0  # what a slow client misses, only it can tell

    def __init__(self, address: str, bind: bool) -> None:
        self.name = f"pub {address}"
        options = {zmq.LINGER: 1000, zmq.SNDHWM: _OUTPUT_QUEUE, zmq.MAXMSGSIZE: 1024}
        self._socket = _open(zmq.PUB, address, bind, {int(k): v for k, v in options.items()})

    async def run(self) -> None:
        await asyncio.Future()

    def publish(self, topic: str, payload: bytes, keep: bool) -> None:
        self._socket.send(topic.encode(), zmq.SNDMORE)
        self._socket.send(payload)

    async def close(self) -> None:
        self._socket.close()
