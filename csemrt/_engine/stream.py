"""One station's samples, on their way to becoming windows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._engine.cutter import WindowJob, transform_windows
from csemrt._engine.grid import Grid
from csemrt._engine.history import History
from csemrt._engine.ring import Ring, Rows
from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL, Station
from csemrt._records import Block
from csemrt._signal.transform import Cut
from csemrt._signal.windows import Layout
from csemrt._utc import NS

_ALL = slice(None)
_MOST_RATES = 4
_DRIFT_STEP_PPM = 50  # kernels follow drift this coarsely, so that stations can share them


class Stream:
    """Buffers a station's blocks, and says which windows are ready to transform.

    A window is ready when every channel has passed its end, or one channel has passed it by a
    period. It is transformed once, and again only if late samples change it. Samples are never
    overwritten before their windows are transformed. All times here are true times.
    """

    def __init__(
        self, station: Station, grid: Grid, layout: Layout, tapered: bool, buffer_ns: int
    ) -> None:
        self.station = station
        self.history = History(layout, len(station.channels))
        self.horizon_ns = max(buffer_ns, 8 * grid.period_ns)
        """A block may start this far behind the head."""
        self.head_ns = BEFORE_ALL
        self.settled = grid.step_from(BEFORE_ALL - grid.reach_ns)
        """The first step that is not ready."""
        self.stirred = False
        """Whether windows have become ready, or ready ones have changed, since `jobs`."""
        self.transformed: list[int] = []
        """The steps written to the history since this list was last emptied."""
        self._grid, self._layout, self._tapered = grid, layout, tapered
        self._capacity_ns = self.horizon_ns + 3 * grid.period_ns
        self._rings: dict[float, Ring] = {}
        self._heads = [BEFORE_ALL] * len(station.channels)
        self._last_start_ns = BEFORE_ALL
        self._sample_ns = 0
        self._dirty: set[int] = set()
        self._safe_until_ns = AFTER_ALL
        self._full_scale = np.array([channel.full_scale for channel in station.channels])
        self._names = [channel.name for channel in station.channels]
        self._routes: dict[tuple[str, ...], tuple[list[int], Rows, Rows]] = {}
        self._pace = 1 + round(station.clock.drift_ppm / _DRIFT_STEP_PPM) * _DRIFT_STEP_PPM * 1e-6

    @property
    def pending(self) -> int:
        """How many windows are ready, and have yet to be transformed or taken note of."""
        return len(self.transformed) + sum(step < self.settled for step in self._dirty)

    def wants(self, block: Block) -> bool:
        return bool(self._route(block.channels)[0])

    def write(self, block: Block, start_ns: int, end_ns: int) -> None:
        """Buffer a block that spans these times."""
        listed, rows, columns = self._route(block.channels)
        data = block.data if columns is _ALL else block.data[:, columns]
        if data.dtype.kind == "i":
            self._full_scale[rows] = np.minimum(self._full_scale[rows], np.iinfo(data.dtype).max)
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
        """Finish with the samples at hand, and be ready for any time at all."""
        transform_windows(self.jobs(everything=True), self._layout)
        self._rings.clear()
        self._heads = [BEFORE_ALL] * len(self._heads)
        self.head_ns = self._last_start_ns = BEFORE_ALL
        self._reach([], BEFORE_ALL, BEFORE_ALL)

    def jobs(self, everything: bool = False) -> Iterator[WindowJob]:
        """Hand over the changed windows that are ready, or else all, ready or not."""
        self.stirred = False
        if not self._dirty:
            return
        settled = AFTER_ALL if everything else self.settled
        due = sorted(step for step in self._dirty if step < settled)
        self._dirty.difference_update(due)
        self._safe_until_ns = self._safe_until(min(self._dirty)) if self._dirty else AFTER_ALL
        for step in due:
            if step in self._grid.steps:
                self.transformed.append(step)
                for ring in self._rings.values():
                    yield self._job(step, ring)

    def _reach(self, rows: list[int], start_ns: int, end_ns: int) -> None:
        """Move these rows' heads up to a time, for a block that starts at another."""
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
        settled = self._grid.step_from(slowest_ns - self._grid.reach_ns - 17 * self._sample_ns // 8)
        if settled != self.settled or self.transformed:
            self.settled, self.stirred = settled, True

    def _job(self, step: int, ring: Ring) -> WindowJob:
        centre_ns = self._grid.centre_ns(step)
        centre, skew = ring.position(centre_ns, self.station.clock.error_ns(centre_ns))
        samples_per_period = ring.rate_hz * self._grid.regime.period_s * self._pace
        cut, first, late = Cut.around(centre, samples_per_period, self._tapered)
        late_periods = (late if skew is None else late + skew) / samples_per_period
        others = len(self._rings) > 1
        return WindowJob(
            step, ring, cut, first, late_periods, self._full_scale, self.history, others
        )

    def _write_piece(
        self, ring: Ring, rows: Rows, t0_ns: int, data: NDArray[Any], span: tuple[int, int]
    ) -> None:
        if span[1] > self._safe_until_ns:
            transform_windows(self.jobs(), self._layout)
        if span[1] > self._safe_until_ns:
            transform_windows(self.jobs(everything=True), self._layout)
        if ring.write(rows, t0_ns, data):
            steps = self._grid.touching(span[0] - 2 * self._sample_ns, span[1])
            if steps.start not in self._dirty:
                self._safe_until_ns = min(self._safe_until_ns, self._safe_until(steps.start))
            self._dirty.update(steps)
            self.stirred |= steps.start < self.settled

    def _safe_until(self, step: int) -> int:
        """How far the head can go before this step's samples leave the rings."""
        return self._grid.start_ns(step - 1) + self._capacity_ns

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
