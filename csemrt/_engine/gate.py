"""Keep a wrongly dated block from moving a stream's clock."""

from collections.abc import Callable

from csemrt._engine.grid import Grid
from csemrt._engine.settings import BEFORE_ALL
from csemrt._engine.stream import Stream
from csemrt._records import Block
from csemrt._utc import NS

_MOST_HELD = 256
_STACKS_TO_GO_BACK = 3


class Gate:
    """Lets blocks into a stream in roughly the order of their times.

    A block far ahead of the stream is held until the next ones agree with it, or the stream
    catches up. A block far behind is reported through ``missed``, with its true span; but when
    nothing else has come for several stacks' worth of them, the stream goes back.
    What lies just before the first block counts as missed too, unless the recording is ``new``.
    """

    def __init__(
        self, stream: Stream, grid: Grid, missed: Callable[[int, int], None], new: bool
    ) -> None:
        self._stream, self._grid, self._missed, self._new = stream, grid, missed, new
        self._leap_ns = max(3 * grid.period_ns // 2, 2 * NS)
        self._held: list[tuple[Block, int, int]] = []
        self._in_a_row = 0
        self._behind_ns = 0
        self.since_ns: int | None = None
        """Where the stream last started from: it knows nothing of earlier samples."""

    @property
    def held(self) -> list[tuple[int, int]]:
        return [(start_ns, end_ns) for _, start_ns, end_ns in self._held]

    def admit(self, block: Block, start_ns: int, end_ns: int) -> None:
        stream = self._stream
        if stream.head_ns == BEFORE_ALL:
            self._start(block, start_ns, end_ns)
        elif start_ns > stream.head_ns + self._leap_ns:
            self._hold(block, start_ns, end_ns)
        elif start_ns < stream.head_ns - stream.horizon_ns:
            self._fall_behind(block, start_ns, end_ns)
        else:
            stream.write(block, start_ns, end_ns)
            self._in_a_row = self._behind_ns = 0
            if self._held:
                self._sift()

    def release(self) -> None:
        """Believe the blocks that came last: nothing has contradicted them."""
        agreed = self._held[len(self._held) - self._in_a_row :]
        del self._held[len(self._held) - self._in_a_row :]
        self._in_a_row = 0
        if agreed:
            agreed.sort(key=lambda held: held[1])
            # The samples in between may be in the store, from before a restart or a step back.
            self._missed(agreed[0][1] - self._grid.period_ns, agreed[0][1])
            self._stream.write(*agreed[0])
            self._held += agreed[1:]
            self._sift()

    def _start(self, block: Block, start_ns: int, end_ns: int) -> None:
        if not self._new:
            self._missed(start_ns - self._grid.period_ns, start_ns)
        self.since_ns, self._new = start_ns, False
        self._stream.write(block, start_ns, end_ns)

    def _hold(self, block: Block, start_ns: int, end_ns: int) -> None:
        self._held.append((block, start_ns, end_ns))
        self._in_a_row += 1
        run = self._held[-self._in_a_row :]
        span_ns = sum(end - start for _, start, end in run)
        if (len(run) > 1 and span_ns >= self._grid.period_ns) or len(run) >= _MOST_HELD // 2:
            self.release()

    def _fall_behind(self, block: Block, start_ns: int, end_ns: int) -> None:
        self._missed(start_ns, end_ns)
        if end_ns > self._stream.head_ns:  # a long block that reaches into the present
            cut = int((self._stream.head_ns - self._leap_ns - start_ns) * block.rate_hz / NS)
            lead_ns = round(cut * NS / block.rate_hz)
            t0_ns, data = block.t0_ns + lead_ns, block.data[cut:]
            rest = Block(block.station, block.channels, t0_ns, block.rate_hz, data)
            self._stream.write(rest, start_ns + lead_ns, end_ns)
            return
        self._behind_ns += min(end_ns - start_ns, self._grid.stack_ns)
        if self._behind_ns > _STACKS_TO_GO_BACK * max(self._grid.stack_ns, 60 * NS):
            self._behind_ns = 0
            self._stream.restart()
            self._start(block, start_ns, end_ns)

    def _sift(self) -> None:
        """Let in the held blocks that the stream has reached, and give up on the distant."""
        stream = self._stream
        kept: list[tuple[Block, int, int]] = []
        for held in sorted(self._held, key=lambda held: held[1]):
            _, start_ns, end_ns = held
            distance_ns = start_ns - stream.head_ns
            if abs(distance_ns) > stream.horizon_ns or len(kept) >= _MOST_HELD // 2:
                self._missed(start_ns, end_ns)
            elif distance_ns <= self._leap_ns:
                stream.write(*held)
            else:
                kept.append(held)
        self._held = kept
