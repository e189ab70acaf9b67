"""One station's samples, from their arrival until their windows are transformed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._core.records import Block
from csemrt._core.settings import Station
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._engine.grid import Grid
from csemrt._engine.ring import Ring, Rows
from csemrt._engine.spectra import SpectraBuffer, WindowJob, transform_windows
from csemrt._signal.transform import WindowCut
from csemrt._signal.windows import SpectraLayout

_ALL = slice(None)
_MOST_RATES = 4
_DRIFT_STEP_PPM = 50  # kernels follow drift this coarsely, so that stations can share them

_MOST_HELD = 256
_STACKS_TO_GO_BACK = 3


class Stream:
    """Buffers a station's blocks, and says which windows are ready to transform.

    A window is ready when every channel has passed its end, or one channel has passed it by a
    period. It is transformed once, and again only if late samples change it. Samples are never
    overwritten before their windows are transformed. All times here are true times.
    """

    def __init__(
        self, station: Station, grid: Grid, layout: SpectraLayout, tapered: bool, buffer_ns: int
    ) -> None:
        self.station = station
        self.spectra = SpectraBuffer(layout, len(station.channels))
        self.horizon_ns = max(buffer_ns, 8 * grid.period_ns)
        """A block may start this far behind the head."""
        self.head_ns = BEFORE_ALL
        self.settled = grid.window_from(BEFORE_ALL - grid.reach_ns)
        """The first window that is not ready."""
        self.dirty = False
        """Whether windows have become ready, or ready ones have changed, since `jobs`."""
        self.transformed: list[int] = []
        """The windows written to `spectra` since this list was last emptied."""
        self._grid, self._layout, self._tapered = grid, layout, tapered
        self._capacity_ns = self.horizon_ns + 3 * grid.period_ns
        self._rings: dict[float, Ring] = {}
        self._heads = [BEFORE_ALL] * len(station.channels)
        self._last_start_ns = BEFORE_ALL
        self._sample_ns = 0
        self._changed: set[int] = set()
        self._safe_until_ns = AFTER_ALL
        self._full_scale = np.array([channel.full_scale for channel in station.channels])
        self._names = [channel.name for channel in station.channels]
        self._routes: dict[tuple[str, ...], tuple[list[int], Rows, Rows]] = {}
        self._pace = 1 + round(station.clock.drift_ppm / _DRIFT_STEP_PPM) * _DRIFT_STEP_PPM * 1e-6

    @property
    def pending(self) -> int:
        """How many windows are ready, and have yet to be transformed or taken note of."""
        return len(self.transformed) + sum(index < self.settled for index in self._changed)

    def wants(self, block: Block) -> bool:
        return bool(self._route(block.channels)[0])

    def write(self, block: Block, start_ns: int, end_ns: int) -> None:
        """Buffer a block that spans these times."""
        listed, rows, columns = self._route(block.channels)
        data = block.data if columns is _ALL else block.data[:, columns]
        ring = self._ring(block)
        piece = max(int(self.horizon_ns / 2 * block.rate_hz / NS), 1)
        t0_ns, from_ns = block.t0_ns, start_ns
        for stop in range(piece, len(data), piece):  # all but the last piece of a long block
            lead_ns = round(stop * NS / block.rate_hz)
            self._write_piece(ring, rows, t0_ns, data[:piece], (from_ns, start_ns + lead_ns))
            data, t0_ns, from_ns = data[piece:], block.t0_ns + lead_ns, start_ns + lead_ns
            self._reach(listed, start_ns, from_ns)
        self._write_piece(ring, rows, t0_ns, data, (from_ns, end_ns))
        self._reach(listed, start_ns, end_ns)

    def restart(self) -> None:
        """Transform the samples at hand and empty the buffers, so that any time may come next."""
        transform_windows(self.jobs(everything=True), self._layout)
        self._rings.clear()
        self._heads = [BEFORE_ALL] * len(self._heads)
        self.head_ns = self._last_start_ns = BEFORE_ALL
        self._reach([], BEFORE_ALL, BEFORE_ALL)

    def jobs(self, everything: bool = False) -> Iterator[WindowJob]:
        """Hand over the changed windows that are ready, or else all, ready or not."""
        self.dirty = False
        if not self._changed:
            return
        settled = AFTER_ALL if everything else self.settled
        due = sorted(window_index for window_index in self._changed if window_index < settled)
        self._changed.difference_update(due)
        self._safe_until_ns = self._safe_until(min(self._changed)) if self._changed else AFTER_ALL
        for window_index in due:
            if window_index in self._grid.window_indices:
                self.transformed.append(window_index)
                for ring in self._rings.values():
                    yield self._job(window_index, ring)

    def _reach(self, rows: list[int], start_ns: int, end_ns: int) -> None:
        """Move these rows' heads to a block's end, and update `settled`."""
        heads = self._heads
        for row in rows:
            if heads[row] < end_ns:
                heads[row] = end_ns
        if end_ns > self.head_ns:
            self.head_ns, self._last_start_ns = end_ns, start_ns
        slowest_ns = min(heads)
        # Channels that come in blocks of their own take turns, so one block behind is not silent.
        if slowest_ns < self._last_start_ns - self._sample_ns:
            slowest_ns = max(slowest_ns, self.head_ns - self._grid.period_ns)
        settled = self._grid.window_from(
            slowest_ns - self._grid.reach_ns - 17 * self._sample_ns // 8
        )
        if settled != self.settled or self.transformed:
            self.settled, self.dirty = settled, True

    def _job(self, window_index: int, ring: Ring) -> WindowJob:
        centre_ns = self._grid.centre_ns(window_index)
        centre, skew = ring.position(centre_ns, self.station.clock.error_ns(centre_ns))
        samples_per_period = ring.rate_hz * self._grid.epoch.period_s * self._pace
        cut, first, late = WindowCut.around(centre, samples_per_period, self._tapered)
        late_periods = (late if skew is None else late + skew) / samples_per_period
        others = len(self._rings) > 1
        return WindowJob(
            window_index, ring, cut, first, late_periods, self._full_scale, self.spectra, others
        )

    def _write_piece(
        self, ring: Ring, rows: Rows, t0_ns: int, data: NDArray[Any], span: tuple[int, int]
    ) -> None:
        if span[1] > self._safe_until_ns:
            transform_windows(self.jobs(), self._layout)
        if span[1] > self._safe_until_ns:
            transform_windows(self.jobs(everything=True), self._layout)
        if ring.write(rows, t0_ns, data):
            touched = self._grid.touching(span[0] - 2 * self._sample_ns, span[1])
            if touched.start not in self._changed:
                self._safe_until_ns = min(self._safe_until_ns, self._safe_until(touched.start))
            self._changed.update(touched)
            self.dirty |= touched.start < self.settled

    def _safe_until(self, window_index: int) -> int:
        """How far the head can go before this window's samples leave the rings."""
        return self._grid.start_ns(window_index - 1) + self._capacity_ns

    def _ring(self, block: Block) -> Ring:
        ring = self._rings.get(block.rate_hz)
        if ring is None:
            if len(self._rings) == _MOST_RATES:
                transform_windows(self.jobs(everything=True), self._layout)
                del self._rings[next(iter(self._rings))]
            capacity = int(self._capacity_ns * block.rate_hz / NS) + 8
            ring = Ring(len(self._heads), block.rate_hz, block.t0_ns, capacity)
            self._rings[block.rate_hz] = ring
            self._sample_ns = round(NS / min(self._rings))
        return ring

    def _route(self, channels: tuple[str, ...]) -> tuple[list[int], Rows, Rows]:
        """Which rows a block fills, as a list and as an index, and from which of its columns."""
        route = self._routes.get(channels)
        if route is None:
            rows = [row for row, name in enumerate(self._names) if name in channels]
            columns = [channels.index(self._names[row]) for row in rows]
            plain = list(channels) == self._names
            route = (rows, _ALL, _ALL) if plain else (rows, rows, columns)
            if len(self._routes) < 64:
                self._routes[channels] = route
        return route


class TimeJumpFilter:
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
        self._jump_ns = max(3 * grid.period_ns // 2, 2 * NS)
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
        elif start_ns > stream.head_ns + self._jump_ns:
            self._hold(block, start_ns, end_ns)
        elif start_ns < stream.head_ns - stream.horizon_ns:
            self._fall_behind(block, start_ns, end_ns)
        else:
            stream.write(block, start_ns, end_ns)
            self._in_a_row = self._behind_ns = 0
            if self._held:
                self._review_held()

    def release(self) -> None:
        """Accept the last run of held blocks, which nothing has contradicted."""
        confirmed = self._held[len(self._held) - self._in_a_row :]
        del self._held[len(self._held) - self._in_a_row :]
        self._in_a_row = 0
        if confirmed:
            confirmed.sort(key=lambda held: held[1])
            # The samples in between may be in the store, from before a restart or a step back.
            self._missed(confirmed[0][1] - self._grid.period_ns, confirmed[0][1])
            self._stream.write(*confirmed[0])
            self._held += confirmed[1:]
            self._review_held()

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
            cut = int((self._stream.head_ns - self._jump_ns - start_ns) * block.rate_hz / NS)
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

    def _review_held(self) -> None:
        """Let in the held blocks that the stream has reached, and give up on the distant."""
        stream = self._stream
        kept: list[tuple[Block, int, int]] = []
        for held in sorted(self._held, key=lambda held: held[1]):
            _, start_ns, end_ns = held
            distance_ns = start_ns - stream.head_ns
            if abs(distance_ns) > stream.horizon_ns or len(kept) >= _MOST_HELD // 2:
                self._missed(start_ns, end_ns)
            elif distance_ns <= self._jump_ns:
                stream.write(*held)
            else:
                kept.append(held)
        self._held = kept
