"""Read what a daemon publishes."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from csemrt._errors import CsemrtError
from csemrt._records import Stack
from csemrt._wire.addresses import is_mqtt
from csemrt._wire.packing import unpack
from csemrt._wire.stacks import stack_from_message
from csemrt._wire.topics import checked_name, parse_topic
from csemrt.client._mqtt import MqttReceiver
from csemrt.client._zeromq import ZmqReceiver


@dataclass(frozen=True, slots=True)
class Message:
    """``missed`` counts the messages on its topic that never came, since the one before."""

    kind: str
    station: str
    body: dict[str, Any]
    missed: int = 0

    def stack(self) -> Stack:
        """The record in a message of kind ``stack`` or ``running``."""
        return stack_from_message(self.body)


class Subscriber:
    """Listens at a daemon's output, ``tcp://host:port``, or at a broker, ``mqtt://host:port``.

    ``stations`` narrows every kind but ``status``. ``bind`` is for an output that connects.
    """

    def __init__(
        self,
        url: str,
        *,
        kinds: Sequence[str] = ("stack",),
        stations: Sequence[str] = (),
        bind: bool = False,
    ) -> None:
        kinds, stations = (
            [checked_name(name, what) for name in ([names] if isinstance(names, str) else names)]
            for names, what in ((kinds, "the kind"), (stations, "the station"))
        )
        self._link = (
            MqttReceiver(url, kinds, stations)
            if is_mqtt(url)
            else ZmqReceiver(url, kinds, stations, bind)
        )
        self._last: dict[str, tuple[str, int]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.close()

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message; None if the time runs out. Repeats and junk are passed over."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while received := self._link.receive(deadline and max(deadline - time.monotonic(), 0)):
            if message := self._read(*received):
                return message
        return None

    def stacks(self, timeout_s: float | None = None) -> Iterator[Stack]:
        """The stacks, and running stacks if asked for, until nothing comes for ``timeout_s``."""
        while message := self.receive(timeout_s):
            if message.kind in ("stack", "running"):
                yield message.stack()

    def _read(self, topic: str, payload: bytes) -> Message | None:
        try:
            kind, station = parse_topic(topic)
            body = unpack(payload)
            run_id, n = body["run_id"], int(body["n"])
        except (CsemrtError, ValueError, KeyError, TypeError):
            return None
        last_run_id, last_n = self._last.get(topic, (None, 0))
        if run_id == last_run_id and n <= last_n:
            return None
        self._last[topic] = run_id, n
        expected = last_n + 1 if run_id == last_run_id else 0 if last_run_id else n
        return Message(kind, station, body, n - expected)
