"""Read what a daemon publishes."""

import secrets
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Stack
from csemrt._wire.addresses import is_mqtt
from csemrt._wire.stacks import stack_from_message, unpack
from csemrt._wire.topics import FetchRequest, checked_name, parse_topic
from csemrt.client._credentials import Credentials, curve_of, login_of
from csemrt.client._mqtt import MqttReceiver
from csemrt.client._zeromq import ZmqReceiver

_MOST_PUT_BY = 10_000
_ASK_AGAIN_S = 5.0
_AFTER_ALL = 2**63 - 1


@dataclass(frozen=True, slots=True)
class Message:
    """One message from a daemon.

    ``missed`` counts the messages on its topic that never came, since the one before.
    """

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
        credentials: Credentials = None,
    ) -> None:
        kinds, stations = (
            [checked_name(name, what) for name in ([names] if isinstance(names, str) else names)]
            for names, what in ((kinds, "the kind"), (stations, "the station"))
        )
        self._link = (
            MqttReceiver(url, kinds, stations, login_of(credentials))
            if is_mqtt(url)
            else ZmqReceiver(url, kinds, stations, bind, curve_of(credentials))
        )
        self._url, self._stations = url, stations
        self._put_by: deque[tuple[str, bytes]] = deque(maxlen=_MOST_PUT_BY)
        self._last: dict[str, tuple[str, int]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.abandon()

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message; None if the time runs out. Repeats and junk are passed over."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while received := self._next(deadline):
            if message := self._read(*received):
                return message
        return None

    def stacks(self, timeout_s: float | None = None) -> Iterator[Stack]:
        """The stacks, and running stacks if asked for, until nothing comes for ``timeout_s``."""
        while message := self.receive(timeout_s):
            if message.kind in ("stack", "running"):
                yield message.stack()

    def fetch(
        self,
        start_ns: int = 0,
        end_ns: int | None = None,
        *,
        daemon: str = "daemon",
        timeout_s: float = 30.0,
    ) -> Iterator[Stack]:
        """The stored stacks that start in ``[start_ns, end_ns)``: latest revisions, by time.

        Live messages that come meanwhile are kept for `receive`. At a broker, ``daemon`` names
        the one to ask.
        """
        checked_name(daemon, "the daemon")
        only = self._stations[0] if len(self._stations) == 1 else None
        last_ns = _AFTER_ALL if end_ns is None else min(max(int(end_ns), 0), _AFTER_ALL)
        next_ns: int | None = min(max(int(start_ns), 0), _AFTER_ALL)
        while next_ns is not None:
            page = self._page(FetchRequest("", only, next_ns, last_ns), daemon, timeout_s)
            if "error" in page:
                raise CsemrtError(f"the daemon cannot read its store: {page['error']}")
            for message in page["stacks"]:
                if not self._stations or message["station"] in self._stations:
                    yield stack_from_message(message)
            next_ns = page["next_ns"]

    def _page(self, request: FetchRequest, daemon: str, timeout_s: float) -> dict[str, Any]:
        """Fetch one page of stacks.

        A request can be lost, so it is repeated; any answer will do.
        """
        deadline, asked = time.monotonic() + timeout_s, []
        try:
            while (now := time.monotonic()) < deadline:
                asked.append(request._replace(token=secrets.token_hex(8)).topic)
                self._link.ask(asked[-1], daemon)
                again = min(now + _ASK_AGAIN_S * len(asked), deadline)
                while (left_s := again - time.monotonic()) > 0:
                    if received := self._link.receive(left_s):
                        if received[0] in asked:
                            return dict(unpack(received[1]))
                        self._put_by.append(received)
        finally:
            for topic in asked:
                self._link.stop_asking(topic)
        raise TimeoutError(f"no daemon answered at {self._url} in {timeout_s:g} s")

    def _next(self, deadline: float | None) -> tuple[str, bytes] | None:
        if self._put_by:
            return self._put_by.popleft()
        return self._link.receive(deadline and max(deadline - time.monotonic(), 0))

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
