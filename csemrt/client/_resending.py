"""What a sender keeps until it is acknowledged, and when it sends it again. No I/O."""

from collections import OrderedDict, deque
from collections.abc import Iterable
from typing import NamedTuple

KEPT_BYTES = 64 * 2**20
_MESSAGE_BYTES = 400  # what one costs in memory besides its payload
_QUIET_S = 2.0


class SentMessage(NamedTuple):
    seq: int
    station: str
    topic: str
    payload: bytes

    @property
    def size(self) -> int:
        return len(self.payload) + _MESSAGE_BYTES


class Unacknowledged:
    """The sent messages that await an ack.

    A daemon acknowledges a station's messages in the order in which they came. So an ack for one
    means that those sent before it, and not acknowledged, were lost. When acks stop, only each
    station's oldest is sent again, so as not to flood a daemon that is in trouble.
    """

    def __init__(self) -> None:
        self.size = 0
        self._parcels: dict[int, SentMessage] = {}
        self._unsent: deque[int] = deque()
        self._sent: dict[str, OrderedDict[int, None]] = {}
        self._quiet_since = 0.0

    def __len__(self) -> int:
        return len(self._parcels)

    def add(self, parcel: SentMessage, now: float) -> None:
        if not self._parcels:
            self._quiet_since = now
        self._parcels[parcel.seq] = parcel
        self._unsent.append(parcel.seq)
        self.size += parcel.size

    def next_to_send(self) -> SentMessage | None:
        while self._unsent and self._unsent[0] not in self._parcels:
            self._unsent.popleft()
        return self._parcels[self._unsent[0]] if self._unsent else None

    def note_sent(self) -> None:
        """Record that the message which `next_to_send` gave has gone."""
        seq = self._unsent.popleft()
        self._sent.setdefault(self._parcels[seq].station, OrderedDict())[seq] = None

    def acknowledge(self, seqs: Iterable[int], now: float) -> None:
        self._quiet_since, lost = now, []
        for seq in seqs:
            if parcel := self._parcels.pop(seq, None):
                self.size -= parcel.size
                sent = self._sent.get(parcel.station, OrderedDict())
                while seq in sent:
                    lost.append(sent.popitem(last=False)[0])
        self._send_again(lost)

    def start_over(self) -> None:
        """Send everything again on a new connection: what was on the old one may be gone."""
        self._send_again([seq for sent in self._sent.values() for seq in sent])
        self._sent.clear()

    def probe(self, now: float) -> None:
        if now - self._quiet_since > _QUIET_S and not self.next_to_send():
            self._quiet_since = now
            self._send_again([sent.popitem(last=False)[0] for sent in self._sent.values() if sent])

    def _send_again(self, seqs: list[int]) -> None:
        self._unsent.extendleft(sorted((s for s in seqs if s in self._parcels), reverse=True))
