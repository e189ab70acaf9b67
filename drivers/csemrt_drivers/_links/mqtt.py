"""MQTT inputs and outputs."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from csemrt._wire.addresses import Broker
from csemrt._wire.secrets import Login
from csemrt._wire.topics import asking_topic, topic
from csemrt_drivers._links.link import Ask, Deliver, Delivery, Receipt

_RETRY_S = 0.5
_KEEPALIVE_S = 10
_IN_FLIGHT = 4096  # more than arrive between two commits
_SESSION_S = 7 * 86_400
_BATCH_MESSAGES = 256
_OUTPUT_QUEUE = 20_000
_PUBLISH_AT_ONCE = 64
_MOST_ANSWERS = 64
_STATUSES_MISSED = 3  # and the broker forgets the last, so that a dead daemon does not look well


class QuietClient(aiomqtt.Client):
    """An aiomqtt client that logs no spurious errors when the broker hangs up."""

    async def __aexit__(self, *failure: Any) -> None:
        await super().__aexit__(*failure)
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio logs that nobody looked at it

    def _on_socket_register_write(self, client: Any, _userdata: Any, sock: Any) -> None:
        """Watch the socket for writing, only if it is still open.

        aiomqtt 2 has the loop watch a socket one turn after it asks, by the socket's number. If the
        broker hangs up in between, that number is closed, or already another connection's.
        """

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:  # whatever it is, the connection is over
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


class _Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class _Connection:
    """A client that connects again whenever it is cut off."""

    strangers = 0  # it is the broker that refuses them

    def __init__(self, url: str, login: Login, identifier: str) -> None:
        self.name = url
        self.trouble: str | None = "not connected yet"
        self._broker, self._identifier = Broker.at(url), identifier
        self._login = login
        self._tls = login.tls_context() if self._broker.tls else None

    async def close(self) -> None:
        """Do nothing: the connection ends when `run` is cancelled."""

    def _client(self, **options: Any) -> QuietClient:
        return QuietClient(
            self._broker.host,
            self._broker.port,
            identifier=self._identifier,
            protocol=aiomqtt.ProtocolVersion.V5,
            keepalive=_KEEPALIVE_S,
            username=self._login.username,
            password=self._login.password,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    async def _keep_up(
        self, make: Callable[[], QuietClient], use: Callable[[QuietClient], Awaitable[None]]
    ) -> None:
        while True:
            try:
                async with make() as client:
                    await use(client)
            except* (aiomqtt.MqttError, OSError) as errors:
                self.trouble = str(errors.exceptions[0])
            await asyncio.sleep(_RETRY_S)


class MqttInput(_Connection):
    """Subscribes with QoS 1 and a persistent session, and acknowledges only when told to.

    It takes the samples of ``only`` the survey's ``stations``, or else of all.
    """

    def __init__(
        self, url: str, login: Login, daemon: str, stations: Sequence[str], only: bool
    ) -> None:
        super().__init__(url, login, f"csemrt-{daemon}-in")
        some, every = [topic("samples", station) for station in stations], ["csem/samples/#"]
        self._wanted, self._unwanted = (some, every) if only else (every, some)
        self._start_over = asyncio.Event()

    async def run(self, deliver: Deliver) -> None:
        await self._keep_up(self._subscriber, lambda client: self._receive(client, deliver))

    def _subscriber(self) -> QuietClient:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_S
        properties.ReceiveMaximum = _IN_FLIGHT
        client = self._client(clean_start=False, properties=properties)
        # aiomqtt 2 acknowledges on arrival, unless the paho client inside it is told otherwise.
        client._client.manual_ack_set(True)
        return client

    async def _receive(self, client: QuietClient, deliver: Deliver) -> None:
        await client.subscribe([(name, 1) for name in (*self._wanted, "csem/nav/#")])
        await client.unsubscribe(self._unwanted)  # the session may date from the other setting
        self.trouble = None
        self._start_over.clear()
        async with asyncio.TaskGroup() as tasks:
            reading = tasks.create_task(self._read(client, deliver))
            await self._start_over.wait()
            reading.cancel()

    async def _read(self, client: QuietClient, deliver: Deliver) -> None:
        batch = []
        async for message in client.messages:
            token = (client, message.mid) if message.qos else None
            batch.append(Delivery(message.topic.value[:200], message.payload, token))
            if not len(client.messages) or len(batch) >= _BATCH_MESSAGES:
                await deliver(self, batch)
                batch = []

    def acknowledge(self, receipts: Sequence[Receipt], stamp: Callable[[str], Any]) -> None:
        for (client, mid), _, _ in receipts:
            if client._client.is_connected():
                client._client.ack(mid, 1)

    def ask_again(self) -> None:
        """Reconnect, since a broker sends again only on a new connection."""
        self._start_over.set()

    def sender(self, delivery: Delivery) -> str:
        return self.name

    async def finish(self) -> None:
        """Do nothing: acknowledgements leave ahead of the disconnection."""


class MqttOutput(_Connection):
    """Publishes to a broker.

    Results go with QoS 1, and wait here while the broker is away. The rest go with QoS 0.
    """

    def __init__(self, url: str, login: Login, daemon: str, ask: Ask, status_every_s: int) -> None:
        super().__init__(url, login, f"csemrt-{daemon}-out")
        self._asking_topic, self._ask = asking_topic(daemon), ask
        self._status_topic, self._status_every_s = topic("status", daemon), status_every_s
        self._statuses = 0
        self._answers: deque[_Outgoing] = deque(maxlen=_MOST_ANSWERS)
        self.dropped = 0
        self._results: deque[_Outgoing] = deque(maxlen=_OUTPUT_QUEUE)
        self._passing: deque[_Outgoing] = deque(maxlen=_OUTPUT_QUEUE)
        self._waiting = asyncio.Event()
        self._sent = asyncio.Event()

    def publish(self, topic: str, payload: bytes, keep: bool, latest: bool) -> None:
        queue = self._results if keep else self._passing
        if self.trouble and not keep:
            return
        if topic == self._status_topic:  # it comes every second
            self._statuses += 1
            if (self._statuses - 1) % self._status_every_s:
                return
        self.dropped += len(queue) == _OUTPUT_QUEUE
        self._put(queue, _Outgoing(topic, payload, latest))

    def answer(self, topic: str, payload: bytes) -> None:
        self._put(self._answers, _Outgoing(topic, payload, retain=False))

    def _put(self, queue: deque[_Outgoing], message: _Outgoing) -> None:
        queue.append(message)
        self._waiting.set()
        self._sent.clear()

    async def run(self) -> None:
        await self._keep_up(lambda: self._client(max_inflight_messages=0), self._send)

    async def _send(self, client: QuietClient) -> None:
        client.pending_calls_threshold = 2 * _PUBLISH_AT_ONCE
        await client.subscribe(self._asking_topic)
        self.trouble = None
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._take_requests(client))
            while True:
                if not (self._results or self._passing or self._answers):
                    self._sent.set()
                    self._waiting.clear()
                    await self._waiting.wait()
                await self._send_some(client, self._results, keep=True)
                await self._send_some(client, self._passing, keep=False)
                await self._send_some(client, self._answers, keep=False)

    async def _take_requests(self, client: QuietClient) -> None:
        """Pass on clients' requests. This is also what notices a disconnection."""
        async for message in client.messages:
            self._ask(self, message.payload[:200].decode("latin-1"))

    async def _send_some(self, client: QuietClient, queue: deque[_Outgoing], keep: bool) -> None:
        some = [queue.popleft() for _ in range(min(len(queue), _PUBLISH_AT_ONCE))]
        try:
            async with asyncio.TaskGroup() as tasks:
                for name, payload, retain in some:
                    tasks.create_task(
                        client.publish(name, payload, int(keep), retain, self._expiry(name))
                    )
        except BaseException:
            if keep:
                queue.extendleft(reversed(some))
            raise

    async def finish(self) -> None:
        if not self.trouble:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._sent.wait(), 2)

    def _expiry(self, topic: str) -> Properties | None:
        if topic != self._status_topic:
            return None
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.MessageExpiryInterval = _STATUSES_MISSED * self._status_every_s
        return properties
