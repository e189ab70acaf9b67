"""What every reader of recordings is told, and how it hands samples on."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block
from csemrt._core.utc import NS
from csemrt._tables.times import DateOrder

BLOCK_SAMPLES = 4096
SKIP = "-"
ORDER_ADVICE = "give --date-order day-first or --date-order month-first"


@dataclass(frozen=True, slots=True, kw_only=True)
class Recording:
    """A file to read, and what the user and the survey say about it.

    ``channels`` are the station's declared channels. ``titles`` maps a channel to its name in the
    file, where that differs. ``layout`` lists the channels of a file that does not name them,
    with `SKIP` for one that is not wanted. A reader calls ``reached`` with its place in the file,
    in bytes, and ``warn`` with whatever it passed over or had to assume.
    """

    path: Path
    station: str
    channels: tuple[str, ...]
    warn: Callable[[str], None]
    reached: Callable[[int], None] = lambda _: None
    titles: Mapping[str, str] = field(default_factory=dict)
    layout: tuple[str, ...] = ()
    start_ns: int | None = None
    rate_hz: float | None = None
    order: DateOrder | None = None

    def error(self, message: str) -> CsemrtError:
        return CsemrtError(f"{self.path}: {message}")

    def note(self, message: str) -> None:
        self.warn(f"{self.path}: {message}")


@dataclass(frozen=True, slots=True)
class SampleTimes:
    """Sample times: sample 0 falls at ``t0_ns``. No rounding builds up along it."""

    t0_ns: int
    rate_hz: float

    def time_ns(self, index: int) -> int:
        return self.t0_ns + round(index * NS / Fraction(self.rate_hz))

    def nearest(self, t_ns: int) -> int:
        return round((t_ns - self.t0_ns) * self.rate_hz / NS)

    def blocks(
        self, station: str, channels: tuple[str, ...], first: int, data: NDArray[Any]
    ) -> Iterator[Block]:
        """Cut ``data`` [sample, channel], which starts at sample ``first``, into blocks."""
        for at in range(0, len(data), BLOCK_SAMPLES):
            part = data[at : at + BLOCK_SAMPLES].copy()
            yield Block(station, channels, self.time_ns(first + at), self.rate_hz, part)
