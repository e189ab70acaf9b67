"""The client's ends of MQTT. paho's thread keeps the connection up."""

import contextlib
import queue
import socket
import threading
from collections.abc import Sequence
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from csemrt._core.errors import CsemrtError
from csemrt._wire.addresses import Broker
from csemrt._wire.secrets import Login
from csemrt._wire.topics import asking_topic
from csemrt.client._resending import KEPT_BYTES, SentMessage

_UNREAD = 10_000
_IN_FLIGHT = 100
_MOST_KEPT = 50_000  # MQTT numbers its messages in 16 bits
_ANSWER_S = 10


class _MqttClient:
    """A connection to a broker, which paho's thread keeps up."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._client = Client(CallbackAPIVersion.VERSION2)

    def _connect(self, login: Login) -> None:
        client, broker = self._client, Broker.at(self._url)
        outcomes: queue.Queue[Any] = queue.Queue(1)

        def connected(_client: Client, _data: Any, _flags: Any, outcome: Any, _: Any) -> None:
            with contextlib.suppress(queue.Full):
                outcomes.put_nowait(outcome)
            self._on_connect()

        if broker.tls:
            client.tls_set_context(login.tls_context())
        client.username_pw_set(login.username, login.password)
        client.reconnect_delay_set(1, 2)
        client.on_connect = connected
        client.on_socket_open = lambda _client, _data, opened: opened.setsockopt(  # type: ignore[attr-defined]
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        try:
            client.connect(broker.host, broker.port, keepalive=10)
        except OSError as error:
            raise CsemrtError(f"cannot reach the broker at {self._url}: {error}") from None
        client.loop_start()
        try:
            outcome = outcomes.get(timeout=_ANSWER_S)
        except queue.Empty:
            outcome = "it did not answer"
        if outcome != "Success":
            self.abandon()
            raise CsemrtError(f"the broker at {self._url} refused the connection: {outcome}")

    def _on_connect(self) -> None:
        """Called on paho's thread, after each connection."""

    def abandon(self, linger_s: float = 0.0) -> None:
        self._client.disconnect()
        self._client.loop_stop()


class MqttReceiver(_MqttClient):
    """Subscribes at a broker, and queues what comes."""

    def __init__(
        self, url: str, kinds: Sequence[str], stations: Sequence[str], login: Login
    ) -> None:
        super().__init__(url)
        self._filters = [
            (f"csem/{kind}/{station}/v1", 1)
            for kind in kinds
            for station in (stations if stations and kind != "status" else "+")
        ]
        self._unread: queue.Queue[tuple[str, bytes]] = queue.Queue(_UNREAD)
        subscribed = threading.Event()
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.on_message = lambda _client, _data, m: self._keep(m.topic, bytes(m.payload))
        self._connect(login)
        if self._filters and not subscribed.wait(_ANSWER_S):
            self.abandon()
            raise CsemrtError(f"the broker at {url} did not accept the subscription")

    def _on_connect(self) -> None:
        if self._filters:
            self._client.subscribe(self._filters)

    def _keep(self, topic: str, payload: bytes) -> None:
        if self._unread.full():  # the oldest goes, so that an answer to `ask` can always come in
            with contextlib.suppress(queue.Empty):
                self._unread.get_nowait()
        self._unread.put_nowait((topic, payload))

    def receive(self, timeout_s: float | None) -> tuple[str, bytes] | None:
        try:
            return self._unread.get(timeout=timeout_s)
        except queue.Empty:
            return None

    def ask(self, topic: str, daemon: str) -> None:
        self._client.subscribe(topic)
        self._client.publish(asking_topic(daemon), topic)

    def stop_asking(self, topic: str) -> None:
        self._client.unsubscribe(topic)


class MqttSender(_MqttClient):
    """Publishes to a broker. paho sends each message again until the broker acknowledges it."""

    def __init__(self, url: str, login: Login, timeout_s: float) -> None:
        super().__init__(url)
        self._timeout_s = timeout_s
        self._sizes: dict[int, int] = {}
        self._size = 0
        self._acknowledged: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._client.max_inflight_messages = _IN_FLIGHT
        self._client.on_publish = lambda _client, _data, mid, *_: self._acknowledged.put(mid)
        self._connect(login)

    def send(self, parcel: SentMessage) -> None:
        while (
            not self._acknowledged.empty()
            or self._size + parcel.size > KEPT_BYTES
            # While connected a long queue gains nothing, and paho searches it for every ack.
            or len(self._sizes) >= (5 * _IN_FLIGHT if self._client.is_connected() else _MOST_KEPT)
        ):
            self._await_one(self._timeout_s)
        self._sizes[self._client.publish(parcel.topic, parcel.payload, qos=1).mid] = parcel.size
        self._size += parcel.size

    def flush(self, timeout_s: float) -> None:
        while self._sizes:
            self._await_one(timeout_s)

    def _await_one(self, timeout_s: float) -> None:
        try:
            self._size -= self._sizes.pop(self._acknowledged.get(timeout=timeout_s), 0)
        except queue.Empty:
            raise TimeoutError(
                f"{self._url} acknowledged nothing for {timeout_s:g} s: "
                f"{len(self._sizes)} messages may not be stored"
            ) from None
