"""Send samples and fixes to a daemon."""

import contextlib
import itertools
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix
from csemrt._wire.addresses import is_mqtt
from csemrt._wire.inbound import decode, encode_block, encode_fix
from csemrt._wire.topics import topic
from csemrt.client._credentials import Credentials, curve_of, login_of
from csemrt.client._mqtt import MqttSender
from csemrt.client._resending import SentMessage
from csemrt.client._zeromq import ZmqDealer, ZmqSender

_HASTY_S = 1.0


class Publisher:
    """Sends to a daemon's input, ``tcp://host:port``, or to a broker, ``mqtt://host:port``.

    On ZeroMQ, ``socket`` is the partner of the input's: ``dealer`` for ``router``, ``push`` for
    ``pull``, ``pub`` for ``sub``; ``bind`` is for an input that connects.

    A ``dealer``, and a sender to a broker, keep up to 64 MiB until it is acknowledged, and send it
    again as needed. Sending waits while there is no room, and raises `TimeoutError` after
    ``timeout_s`` with no progress. What is kept stays kept, so the call may be tried again.
    """

    def __init__(
        self,
        url: str,
        *,
        socket: Literal["dealer", "push", "pub"] = "dealer",
        bind: bool = False,
        timeout_s: float = 30.0,
        credentials: Credentials = None,
    ) -> None:
        if socket not in ("dealer", "push", "pub"):
            raise CsemrtError(f"socket must be dealer, push or pub, not {socket!r}")
        self._link: MqttSender | ZmqDealer | ZmqSender
        if is_mqtt(url):
            self._link = MqttSender(url, login_of(credentials), timeout_s)
        elif socket == "dealer":
            self._link = ZmqDealer(url, bind, curve_of(credentials), timeout_s)
        else:
            self._link = ZmqSender(url, socket, bind, curve_of(credentials), timeout_s)
        self._timeout_s, self._closed = timeout_s, False
        # From a random start, so that an ack meant for an earlier sender matches nothing here.
        self._seqs = itertools.count(secrets.randbits(52))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.close()
        elif not self._closed:
            with contextlib.suppress(TimeoutError, CsemrtError):
                self._close(min(self._timeout_s, _HASTY_S))

    def flush(self) -> None:
        """Wait until all is acknowledged. `TimeoutError` says how many messages are not."""
        self._link.flush(self._timeout_s)

    def close(self) -> None:
        """`flush`, and disconnect."""
        if not self._closed:
            self._close(self._timeout_s)

    def _close(self, timeout_s: float) -> None:
        self._closed = True
        try:
            self._link.flush(timeout_s)
        finally:
            self._link.abandon(timeout_s if isinstance(self._link, ZmqSender) else 0)

    def samples(
        self, station: str, channels: Sequence[str], t0_ns: int, rate_hz: float, data: ArrayLike
    ) -> None:
        """Send ``data`` [sample, channel]; one channel may be a plain list of samples."""
        array = np.asarray(data)
        names = (channels,) if isinstance(channels, str) else tuple(channels)
        self.send(
            Block(station, names, t0_ns, rate_hz, array[:, None] if array.ndim == 1 else array)
        )

    def send(self, record: Block | Fix) -> None:
        """Send a block or a fix. One that the daemon would refuse raises `CsemrtError` here."""
        if self._closed:
            raise CsemrtError("the publisher is closed")
        seq, numbered = next(self._seqs), isinstance(self._link, ZmqDealer)
        if isinstance(record, Fix):
            message = topic("nav", record.station), encode_fix(record, seq if numbered else None)
        elif record.data.shape[1:] == (len(record.channels),):
            block = replace(record, seq=seq) if numbered else record
            message = topic("samples", record.station), encode_block(block)
        else:
            raise CsemrtError(
                f"data has the shape {record.data.shape}, "
                f"not a row of {len(record.channels)} channels for each sample"
            )
        decode(*message)
        self._link.send(SentMessage(seq, record.station, *message))
