"""Send samples and fixes to a daemon."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from csemrt._errors import CsemrtError
from csemrt._records import Block, Fix
from csemrt._wire.addresses import is_mqtt
from csemrt._wire.inbound import decode, encode_block, encode_fix
from csemrt._wire.topics import topic
from csemrt.client._mqtt import MqttSender
from csemrt.client._zeromq import ZmqSender


class Publisher:
    """Sends to a daemon's input, ``tcp://host:port``, or to a broker, ``mqtt://host:port``.

    On ZeroMQ, ``socket`` is the partner of the input's: ``dealer`` for ``router``, ``push`` for
    ``pull``, ``pub`` for ``sub``; ``bind`` is for an input that connects. Sending waits while the
    other end is behind, and raises `TimeoutError` after ``timeout_s``.
    """

    def __init__(
        self,
        url: str,
        *,
        socket: Literal["dealer", "push", "pub"] = "dealer",
        bind: bool = False,
        timeout_s: float = 30.0,
    ) -> None:
        if socket not in ("dealer", "push", "pub"):
            raise CsemrtError(f"socket must be dealer, push or pub, not {socket!r}")
        self._link = (
            MqttSender(url, timeout_s) if is_mqtt(url) else ZmqSender(url, socket, bind, timeout_s)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Wait for what is queued to leave, and disconnect."""
        self._link.close()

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
        if isinstance(record, Fix):
            message = topic("nav", record.station), encode_fix(record)
        elif record.data.shape[1:] == (len(record.channels),):
            message = topic("samples", record.station), encode_block(record)
        else:
            raise CsemrtError(
                f"data has the shape {record.data.shape}, "
                f"not a row of {len(record.channels)} channels for each sample"
            )
        decode(*message)
        self._link.send(*message)
