"""The client's ends of MQTT. paho's thread keeps the connection up."""

import contextlib
import queue
import socket
import threading
from collections.abc import Sequence

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from csemrt._errors import CsemrtError
from csemrt._wire.addresses import Broker

_UNREAD = 10_000
_IN_FLIGHT = 500


def _connect(client: Client, url: str) -> None:
    broker = Broker.at(url)
    if broker.tls:
        client.tls_set()
    client.reconnect_delay_set(1, 2)
    client.on_socket_open = lambda _client, _data, opened: opened.setsockopt(  # type: ignore[attr-defined]
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )
    try:
        client.connect(broker.host, broker.port, keepalive=10)
    except OSError as error:
        raise CsemrtError(f"cannot reach the broker at {url}: {error}") from None
    client.loop_start()


def _disconnect(client: Client) -> None:
    client.disconnect()
    client.loop_stop()


class MqttReceiver:
    def __init__(self, url: str, kinds: Sequence[str], stations: Sequence[str]) -> None:
        filters = [
            (f"csem/{kind}/{station}/v1", 1)
            for kind in kinds
            for station in (stations if stations and kind != "status" else "+")
        ]
        self._unread: queue.Queue[tuple[str, bytes]] = queue.Queue(_UNREAD)
        subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(filters)  # type: ignore[assignment]
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _client, _data, m: self._keep(m.topic, bytes(m.payload))
        _connect(client, url)
        if not subscribed.wait(10):
            self.close()
            raise CsemrtError(f"the broker at {url} did not accept the subscription")

    def _keep(self, topic: str, payload: bytes) -> None:
        with contextlib.suppress(queue.Full):
            self._unread.put_nowait((topic, payload))

    def receive(self, timeout_s: float | None) -> tuple[str, bytes] | None:
        try:
            return self._unread.get(timeout=timeout_s)
        except queue.Empty:
            return None

    def close(self) -> None:
        _disconnect(self._client)


class MqttSender:
    def __init__(self, url: str, timeout_s: float) -> None:
        self._url, self._timeout_s = url, timeout_s
        self._room = threading.Semaphore(_IN_FLIGHT)
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_publish = lambda *_: self._room.release()
        _connect(self._client, url)

    def send(self, topic: str, payload: bytes) -> None:
        self._take_room()
        self._client.publish(topic, payload, qos=1)

    def _take_room(self) -> None:
        if not self._room.acquire(timeout=self._timeout_s):
            raise TimeoutError(f"{self._url} took nothing for {self._timeout_s:g} s")

    def close(self) -> None:
        try:
            for _ in range(_IN_FLIGHT):
                self._take_room()
        finally:
            _disconnect(self._client)
