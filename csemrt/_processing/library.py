"""The library's ways in: `stack` for arrays, and `open_store` and `process` for a survey."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Stack
from csemrt._core.settings import Method
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._engine.epoch import FEWEST_SAMPLES_PER_PERIOD, MOST_SAMPLES_PER_PERIOD
from csemrt._engine.timing import pieces
from csemrt._navigation.lines import Line, Lines
from csemrt._processing.processor import Processor, stack_all
from csemrt._processing.reprocess import ProcessSummary, reprocess, stations_to_process
from csemrt._processing.workers import Workers
from csemrt._store.reader import StoreReader
from csemrt._survey.load import Survey, as_survey, checked_tables
from csemrt._survey.settings import engine_settings
from csemrt._wire.inbound import checked_block

_PERIODS_IN_A_BLOCK = 16  # so that no stream is further ahead than the engine will wait for

Channels = Mapping[str, ArrayLike]


def stack(
    fields: Channels,
    current: ArrayLike,
    *,
    rate_hz: float,
    start_ns: int,
    period_s: float,
    length_m: float,
    harmonics: Iterable[int] = (1, 3, 7, 13),
    stack_s: float = 60.0,
    method: Method = "robust",
    station: str = "R1",
    references: Mapping[str, Channels] | Channels | None = None,
    current_rate_hz: float | None = None,
    current_start_ns: int | None = None,
) -> list[Stack]:
    """Stack one receiver's recording, as the daemon would.

    ``fields`` maps each channel's name to its samples: in V/m, or in tesla if the name starts with
    B. ``current`` is the antenna's, in amperes. NaN and masked samples are gaps. All start at
    ``start_ns``, in nanoseconds since 1970 UTC, and run at ``rate_hz``, unless the current has a
    rate or a start of its own. Stacks lie on a grid of ``stack_s`` counted from 1970, so the first
    and the last may be partial, and flagged ``gap``.

    ``references`` are for MT subtraction, sampled as the fields are: a map of stations to their
    channels, or the channels of one station. Each channel's result is then in its ``cleaned``.
    """
    if not isinstance(station, str):
        raise CsemrtError(f"station must be a name, not {type(station).__name__}")
    stations = {station: fields, **_by_station(references, station)}
    if station == "TX" or "TX" in stations:
        raise CsemrtError("TX is the transmitter's name: give the station another")
    blocks = [_block(name, given, start_ns, rate_hz) for name, given in stations.items()]
    rate_and_start = (
        start_ns if current_start_ns is None else current_start_ns,
        rate_hz if current_rate_hz is None else current_rate_hz,
    )
    source = _block("TX", {"I": current}, *rate_and_start)
    if current_rate_hz is current_start_ns is None and len(source.data) != len(blocks[0].data):
        raise CsemrtError(
            f"the current has {len(source.data)} samples and the fields {len(blocks[0].data)}: "
            "if they were not taken together, give current_rate_hz or current_start_ns"
        )
    if source.end_ns <= blocks[0].t0_ns or blocks[0].end_ns <= source.t0_ns:
        raise CsemrtError("the current and the fields have no time in common")
    if not isinstance(harmonics, Iterable):
        raise CsemrtError("harmonics must be a list of whole numbers, such as [1, 3, 7]")
    transmitter = {"length_m": _plain(length_m), "period_s": _plain(period_s)}
    processing = {"harmonics": list(map(_plain, harmonics)), "stack_s": _plain(stack_s)}
    tables = {
        "survey": {"name": "arrays", "data_dir": "."},
        "transmitter": {"station": "TX", "channel": "I", **transmitter},
        "processing": {"method": method, **processing},
        "receivers": [
            {"station": b.station, "channels": list(map(_keys, b.channels))} for b in blocks
        ],
        "mt": {"references": list(stations)[1:]},
    }
    processor = Processor(engine_settings(checked_tables(tables)), live=False)
    streams = [_in_pieces(block, period_s) for block in (source, *blocks)]
    in_order = heapq.merge(*streams, key=lambda block: block.t0_ns)
    if stacks := [each for each in stack_all(processor, in_order) if each.station == station]:
        return stacks
    raise CsemrtError(
        f"the fields hold no stretch of samples that spans two periods of {period_s:g} s"
    )


def _by_station(references: Any, station: str) -> Mapping[str, Channels]:
    if not isinstance(references, Mapping | None):
        raise CsemrtError("references must map each station's name to its channels")
    if references and not any(isinstance(value, Mapping) for value in references.values()):
        references = {"REF": references}
    if station in (references or ()):
        raise CsemrtError(f"{station} cannot be its own reference: give one of them another name")
    return references or {}


def _block(station: str, channels: Channels, start_ns: int, rate_hz: float) -> Block:
    if not (isinstance(channels, Mapping) and channels):
        raise CsemrtError(f'{station}: give the channels as a map, such as {{"Ex": samples}}')
    columns = {}
    for name, samples in channels.items():
        label = "the current" if station == "TX" else f"{station} {name}"
        try:
            columns[name] = column = np.asanyarray(samples)
        except ValueError:
            raise CsemrtError(f"{label} is not a list of numbers") from None
        if column.ndim != 1 or not column.size or column.dtype.kind not in "fiu":
            shape = f"{column.dtype} of the shape {column.shape}"
            raise CsemrtError(f"{label} must be a list of real numbers, not {shape}")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise CsemrtError(f"{station}'s channels must have the same length: {lengths}")
    data = np.ma.column_stack(list(columns.values()))
    return checked_block(Block(station, tuple(columns), start_ns, rate_hz, data))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _keys(channel: str) -> dict[str, str]:
    return {"name": channel, "kind": "magnetic" if channel[0] in "Bb" else "electric"}


def _in_pieces(block: Block, period_s: float) -> Iterator[Block]:
    if (
        not FEWEST_SAMPLES_PER_PERIOD
        <= (count := block.rate_hz * period_s)
        <= MOST_SAMPLES_PER_PERIOD
    ):
        raise CsemrtError(
            f"{block.rate_hz:g} Hz gives {count:g} samples in a period of {period_s:g} s: it must "
            f"be {FEWEST_SAMPLES_PER_PERIOD} to {MOST_SAMPLES_PER_PERIOD}"
        )
    return pieces(block, round(_PERIODS_IN_A_BLOCK * count))


class Store:
    """A survey's stored data, from `open_store`. It only reads, and is safe beside a daemon.

    Spans are ``[start_ns, end_ns)``, and None leaves an end open. A station that neither the survey
    nor the store has raises `CsemrtError`, and so does a damaged file.
    """

    def __init__(self, source: Survey | str | PathLike[str]) -> None:
        if isinstance(source, str | PathLike) and Path(source).is_dir():
            survey, data_dir = None, Path(source)
        else:
            data_dir = (survey := as_survey(source)).data_dir
        self._survey, self._reader = survey, StoreReader.existing(data_dir)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.close()

    def stations(self) -> list[str]:
        """Those that have samples, fixes or stacks."""
        reader = self._reader
        return sorted({*reader.extents(), *reader.navigated(), *reader.stacked_stations()})

    def stacks(
        self, station: str | None = None, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Stack]:
        """The latest revision of each stack that starts in a span, by time and then station."""
        return self._reader.stacks(station, *self._span(station, start_ns, end_ns))

    def samples(
        self, station: str, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Block]:
        """A station's samples in a span, as they were sent: unscaled, and by its own clock."""
        return self._reader.samples(station, *self._span(station, start_ns, end_ns))

    def fixes(
        self, station: str, start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Fix]:
        """A station's fixes in a span, as they came."""
        return self._reader.fixes(station, *self._span(station, start_ns, end_ns))

    def lines(self) -> list[Line]:
        """The tow lines. Those that the survey file declares are there if it was opened by that."""
        declared = self._survey.declared_lines if self._survey else Lines()
        return list(declared.joined_by(self._reader.logged_lines()))

    def alarms(self) -> list[dict[str, Any]]:
        """Every alarm, oldest first, with its keys in ``status``, and ``until_ns`` or None."""
        return [record.body for record in self._reader.records("alarm")]

    def _span(
        self, station: str | None, start_ns: int | None, end_ns: int | None
    ) -> tuple[int, int]:
        is_declared = self._survey is not None and station in self._survey.file.stations
        if not (station is None or is_declared or station in (known := self.stations())):
            raise CsemrtError(
                f"there is no station {station!r} (the store has: {', '.join(known)})"
            )
        if not all(isinstance(t_ns, int | np.integer | None) for t_ns in (start_ns, end_ns)):
            raise CsemrtError("start_ns and end_ns must be whole nanoseconds since 1970")
        return (
            BEFORE_ALL if start_ns is None else min(max(int(start_ns), BEFORE_ALL), AFTER_ALL),
            AFTER_ALL if end_ns is None else min(max(int(end_ns), BEFORE_ALL), AFTER_ALL),
        )


def open_store(source: Survey | str | PathLike[str]) -> Store:
    """Open the stored data of a survey, a survey file or a data folder. Use it in ``with``."""
    return Store(source)


def process(
    survey: Survey | str | PathLike[str], stations: Sequence[str] = (), *, jobs: int = 1
) -> ProcessSummary:
    """Compute all stacks again from the stored samples, as ``csemrt process`` does.

    ``stations`` limits it to some receivers. With more than one of ``jobs`` it forks so many
    processes, which is safe only in a program that has started no threads.
    """
    survey = as_survey(survey)
    if not isinstance(jobs, int) or jobs < 1:
        raise CsemrtError(f"jobs must be a whole number from 1 up, not {jobs!r}")
    names = stations_to_process(
        survey, [stations] if isinstance(stations, str) else list(stations or ())
    )
    with Workers(jobs) as workers:
        return reprocess(survey, list(names), lambda seconds: None, workers)
