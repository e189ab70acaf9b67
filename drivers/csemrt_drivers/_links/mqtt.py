"""MQTT inputs and outputs. This is the only module that uses aiomqtt."""

import asyncio
import contextlib
import socket
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from csemrt._wire.addresses import Broker
from csemrt_drivers._links.link import Deliver, Delivery, Receipt

_RETRY_S = 0.5
_KEEPALIVE_S = 10
_IN_FLIGHT = 4096  # more than arrive between two commits
_SESSION_S = 7 * 86_400
_BATCH_MESSAGES = 256
_OUTPUT_QUEUE = 20_000
_PUBLISH_AT_ONCE = 64


class _Connection:
    """A client that connects again whenever it is cut off."""

    def __init__(self, url: str, identifier: str) -> None:
        self.name = url
        self.trouble: str | None = "not connected yet"
        self._broker, self._identifier = Broker.at(url), identifier

    def _client(self, **options: Any) -> aiomqtt.Client:
        return aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            identifier=self._identifier,
            protocol=aiomqtt.ProtocolVersion.V5,
            keepalive=_KEEPALIVE_S,
            tls_context=ssl.create_default_context() if self._broker.tls else None,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    async def _keep_up(
        self, make: Callable[[], aiomqtt.Client], use: Callable[[aiomqtt.Client], Awaitable[None]]
    ) -> None:
        while True:
            try:
                async with make() as client:
                    await use(client)
            except* (aiomqtt.MqttError, OSError) as errors:
                self.trouble = str(errors.exceptions[0])
            await asyncio.sleep(_RETRY_S)


class MqttInput(_Connection):
    """Subscribes with QoS 1 and a persistent session, and acknowledges only when told to."""

    async def run(self, deliver: Deliver) -> None:
        await self._keep_up(self._subscriber, lambda client: self._receive(client, deliver))

    def _subscriber(self) -> aiomqtt.Client:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_S
        properties.ReceiveMaximum = _IN_FLIGHT
        client = self._client(clean_start=False, properties=properties)
        # aiomqtt 2 acknowledges on arrival, unless the paho client inside it is told otherwise.
        client._client.manual_ack_set(True)
        return client

    async def _receive(self, client: aiomqtt.Client, deliver: Deliver) -> None:
        await client.subscribe([("csem/samples/#", 1), ("csem/nav/#", 1)])
        self.trouble = None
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

    def sender(self, delivery: Delivery) -> str:
        return self.name

    async def close(self) -> None:
        """The connection ends when `run` is cancelled."""


class MqttOutput(_Connection):
    """Results go with QoS 1, and wait here while the broker is away. The rest go with QoS 0."""

    def __init__(self, url: str, identifier: str) -> None:
        super().__init__(url, identifier)
        self.dropped = 0
        self._results: deque[tuple[str, bytes]] = deque(maxlen=_OUTPUT_QUEUE)
        self._passing: deque[tuple[str, bytes]] = deque(maxlen=_OUTPUT_QUEUE)
        self._waiting = asyncio.Event()
        self._sent = asyncio.Event()

    def publish(self, topic: str, payload: bytes, keep: bool) -> None:
        queue = self._results if keep else self._passing
        if self.trouble and not keep:
            return
        self.dropped += len(queue) == _OUTPUT_QUEUE
        queue.append((topic, payload))
        self._waiting.set()
        self._sent.clear()

    async def run(self) -> None:
        await self._keep_up(lambda: self._client(max_inflight_messages=0), self._send)

    async def _send(self, client: aiomqtt.Client) -> None:
        client.pending_calls_threshold = 2 * _PUBLISH_AT_ONCE
        self.trouble = None
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._notice_disconnection(client))
            while True:
                if not (self._results or self._passing):
                    self._sent.set()
                    self._waiting.clear()
                    await self._waiting.wait()
                await self._send_some(client, self._results, keep=True)
                await self._send_some(client, self._passing, keep=False)

    @staticmethod
    async def _notice_disconnection(client: aiomqtt.Client) -> None:
        async for _ in client.messages:
            pass

    @staticmethod
    async def _send_some(
        client: aiomqtt.Client, queue: deque[tuple[str, bytes]], keep: bool
    ) -> None:
        some = [queue.popleft() for _ in range(min(len(queue), _PUBLISH_AT_ONCE))]
        try:
            async with asyncio.TaskGroup() as tasks:
                for topic, payload in some:
                    tasks.create_task(client.publish(topic, payload, qos=int(keep), retain=keep))
        except BaseException:
            if keep:
                queue.extendleft(reversed(some))
            raise

    async def close(self) -> None:
        """Give what is queued a moment to leave."""
        if not self.trouble:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._sent.wait(), 2)
