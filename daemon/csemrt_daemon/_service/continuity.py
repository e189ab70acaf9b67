"""Count what is amiss in the times of a stream's blocks."""

from dataclasses import dataclass, field

from csemrt._core.records import Block
from csemrt._core.utc import NS

_LEAP_NS = 60 * NS  # a judgement: blocks that are merely out of order stray by less
_MOST_HOLES = 64


@dataclass(slots=True)
class Continuity:
    """A gap stops counting once late blocks have filled it.

    A block that leaps ahead alone, after which the stream carries on as before, is misdated.
    """

    head_ns: int
    gaps: int = 0
    missing_ns: int = 0
    late: int = 0
    repeats: int = 0
    misdated: int = 0
    bytes_per_s: float = 0.0
    _holes: list[tuple[int, int]] = field(default_factory=list)
    _leapt_from_ns: int | None = None

    def follow(self, block: Block, end_ns: int) -> None:
        start_ns, slack_ns = block.t0_ns, int(NS / 2 / block.rate_hz)
        self.bytes_per_s = block.data.nbytes / len(block.data) * block.rate_hz
        from_ns, self._leapt_from_ns = self._leapt_from_ns, None
        if from_ns is not None and abs(start_ns - from_ns) <= slack_ns:
            self._fill(from_ns, self.head_ns, slack_ns)
            self.head_ns, self.misdated = from_ns, self.misdated + 1
        step_ns = start_ns - self.head_ns
        if step_ns > slack_ns:
            self._holes = [*self._holes[1 - _MOST_HOLES :], (self.head_ns, start_ns)]
            self.gaps, self.missing_ns = self.gaps + 1, self.missing_ns + step_ns
            self._leapt_from_ns = self.head_ns if step_ns > _LEAP_NS else None
        elif step_ns < -slack_ns:
            if self._fill(start_ns, end_ns, slack_ns):
                self.late += 1
            else:
                self.repeats += 1
        self.head_ns = max(self.head_ns, end_ns)

    def _fill(self, start_ns: int, end_ns: int, slack_ns: int) -> bool:
        """Take a span out of the holes. Returns whether it was in any."""
        left = [
            (first, stop)
            for low, high in self._holes
            for first, stop in ((low, min(high, start_ns)), (max(low, end_ns), high))
            if stop - first > slack_ns
        ]
        filled_ns = sum(b - a for a, b in self._holes) - sum(b - a for a, b in left)
        self.gaps += len(left) - len(self._holes)
        self.missing_ns -= filled_ns
        self._holes = left[-_MOST_HOLES:]
        return filled_ns > 0
