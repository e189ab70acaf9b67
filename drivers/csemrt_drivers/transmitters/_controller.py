"""Hands tables to a vendor's controller, over ZeroMQ or MQTT, and awaits its confirmation.

The messages are csemrt's own (docs/reference/transmitter-drivers.md): the controller, or a bridge
to it, has to speak them.
"""

import secrets
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlsplit

import msgspec

from csemrt import CsemrtError
from csemrt._wire.addresses import Broker, is_mqtt
from csemrt._wire.secrets import LoginFiles
from csemrt.waveforms import SwitchTable
from csemrt.waveforms._builtin import recognised
from csemrt_drivers.transmitters._protocol import (
    DISCARD_ON_CLOSE,
    Change,
    LinkError,
    RefusedError,
    Report,
    Retries,
)

_MAX_REPLY_BYTES = 4_000_000


class WireChange(msgspec.Struct):
    """A `Change` as it goes in a message."""

    from_ns: int
    segments: list[tuple[int, int]] | None = None
    clock_hz: float | None = None

    @classmethod
    def of(cls, change: Change) -> "WireChange":
        if change.table is None:
            return cls(change.from_ns)
        return cls(change.from_ns, list(change.table.segments), change.table.clock_hz)

    def change(self) -> Change:
        if self.segments is None:
            return Change(self.from_ns, None)
        table = SwitchTable(tuple(self.segments), self.clock_hz or 0.0)
        return Change(self.from_ns, recognised(table))


class Command(msgspec.Struct, omit_defaults=True):
    """A message to the controller. ``run_id`` and ``n`` match it to its reply."""

    run_id: str
    n: int
    command: str
    changes: list[WireChange] | None = None


class Reply(msgspec.Struct):
    """The controller's answer to a `Command`, with its state."""

    run_id: str
    n: int
    ok: bool
    error: str | None = None
    t_ns: int | None = None
    running: WireChange | None = None
    pending: list[WireChange] = []
    current_a: float | None = None


class _Carrier(Protocol):
    """Carries payloads each way. It connects when it must, and fails with OSError."""

    async def send(self, payload: bytes) -> None: ...
    async def receive(self) -> bytes: ...
    async def close(self) -> None: ...


class ControllerDriver:
    """The ``controller`` driver.

    ``url`` is the controller's ZeroMQ address (``tcp://`` or ``ipc://``), or a broker's.
    """

    def __init__(
        self,
        url: str,
        station: str = "TX",
        timeout_s: float = 2.0,
        retries: int = 2,
        username: str | None = None,
        password_file: str | Path | None = None,
        ca_file: str | Path | None = None,
        cert_file: str | Path | None = None,
        key_file: str | Path | None = None,
    ) -> None:
        files = password_file, ca_file, cert_file, key_file
        if not isinstance(username, str | None) or not all(
            file is None or (file and isinstance(file, str | Path)) for file in files
        ):
            raise CsemrtError("username, and the name of each file, must be text in quotes")
        login = LoginFiles(username, *(Path(file) if file else None for file in files))
        parts = urlsplit(str(url))
        topics = f"csem/txcommand/{station}/v1", f"csem/txreply/{station}/v1"
        self._carrier: _Carrier
        if is_mqtt(str(url)):
            login.check((broker := Broker.at(url)).tls)
            self._carrier = _Mqtt(broker, login, *topics)
        elif login != LoginFiles():
            raise CsemrtError("a login and certificates are only used with mqtt:// or mqtts://")
        elif (parts.scheme == "tcp" and parts.port) or parts.scheme == "ipc":
            self._carrier = _Zmq(url, topics[0])
        else:
            raise CsemrtError("url must be tcp://HOST:PORT, ipc://PATH or mqtt://HOST:PORT")
        peer = f"the controller at {parts.netloc.rpartition('@')[2] or parts.path}"
        self._retries = Retries(peer, timeout_s, retries)
        self._run_id, self._n = secrets.token_hex(8), 0

    async def upload(self, changes: Sequence[Change]) -> None:
        await self._ask("upload", [WireChange.of(change) for change in changes])

    async def off(self) -> None:
        await self._ask("off")

    async def read(self) -> Report:
        reply = await self._ask("read")
        if reply.t_ns is None or reply.running is None:
            raise LinkError("the controller's reply to read lacks t_ns or running")
        try:
            running, *pending = (item.change() for item in (reply.running, *reply.pending))
        except CsemrtError as error:
            raise LinkError(f"the controller reports an impossible table: {error}") from error
        return Report(
            t_ns=reply.t_ns, running=running, pending=tuple(pending), current_a=reply.current_a
        )

    async def close(self) -> None:
        await self._carrier.close()

    async def _ask(self, command: str, changes: list[WireChange] | None = None) -> Reply:
        self._n += 1
        payload = msgspec.msgpack.encode(Command(self._run_id, self._n, command, changes))
        reply = await self._retries.run(lambda: self._exchange(payload), self._carrier.close)
        if not reply.ok:
            raise RefusedError(reply.error or f"the controller refused {command}")
        return reply

    async def _exchange(self, payload: bytes) -> Reply:
        await self._carrier.send(payload)
        while True:
            answer = await self._carrier.receive()
            try:
                reply = msgspec.msgpack.decode(answer[:_MAX_REPLY_BYTES], type=Reply)
            except (msgspec.DecodeError, RecursionError) as error:
                raise ConnectionError(f"its reply cannot be read: {error}") from error
            if (reply.run_id, reply.n) == (self._run_id, self._n):
                return reply


class _Zmq:
    """A DEALER that queues nothing for an absent peer, so that no stale command arrives later."""

    def __init__(self, url: str, topic: str) -> None:
        self._url, self._topic = url, topic.encode()
        self._socket: Any = None

    async def send(self, payload: bytes) -> None:
        import zmq.asyncio

        try:
            if self._socket is None:
                self._socket = zmq.asyncio.Context.instance().socket(zmq.DEALER)
                self._socket.linger, self._socket.immediate = 0, True
                self._socket.maxmsgsize = _MAX_REPLY_BYTES
                self._socket.connect(self._url)
            await self._socket.send_multipart([self._topic, payload])
        except zmq.ZMQError as error:
            raise ConnectionError(str(error)) from error

    async def receive(self) -> bytes:
        return bytes((await self._socket.recv_multipart())[-1])

    async def close(self) -> None:
        socket, self._socket = self._socket, None
        if socket is not None:
            socket.close()


class _Mqtt:
    """QoS 0, not retained, in a clean session: a broker must never deliver a command later."""

    def __init__(
        self, broker: Broker, login: LoginFiles, command_topic: str, reply_topic: str
    ) -> None:
        self._login = login
        self._broker, self._command_topic, self._reply_topic = broker, command_topic, reply_topic
        self._exits = AsyncExitStack()
        self._client: Any = None

    async def send(self, payload: bytes) -> None:
        import aiomqtt

        from csemrt_drivers._links.mqtt import QuietClient

        try:
            if self._client is None:
                await self.close()
                login = self._login.read(self._broker.tls)
                client = QuietClient(
                    self._broker.host,
                    self._broker.port,
                    username=login.username,
                    password=login.password,
                    tls_context=login.tls_context() if self._broker.tls else None,
                    socket_options=[DISCARD_ON_CLOSE],
                )
                await self._exits.enter_async_context(client)
                await client.subscribe(self._reply_topic)
                self._client = client
            await self._client.publish(self._command_topic, payload)
        except (aiomqtt.MqttError, CsemrtError) as error:
            raise ConnectionError(str(error)) from error

    async def receive(self) -> bytes:
        import aiomqtt

        try:
            return bytes((await anext(self._client.messages)).payload)
        except aiomqtt.MqttError as error:
            raise ConnectionError(str(error)) from error

    async def close(self) -> None:
        import aiomqtt

        self._client = None
        with suppress(aiomqtt.MqttError):
            await self._exits.aclose()
