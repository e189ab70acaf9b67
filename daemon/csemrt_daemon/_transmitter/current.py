"""Feeds the transmitter's stream to the check of its current."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from csemrt._core.records import Block
from csemrt._core.utc import BEFORE_ALL, NS
from csemrt._survey.load import Survey
from csemrt._transmitter.check import CURRENT_FAULTS, CurrentCheck, Tolerances
from csemrt_daemon._health.alarms import Alarms


class CurrentMonitor:
    """Checks the measured current, and raises its alarms.

    The table is compared with the current as logged, before ``lag_s``.
    """

    def __init__(self, survey: Survey, alarms: Alarms) -> None:
        self._alarms = alarms
        self._begin(survey)

    def _begin(self, survey: Survey) -> None:
        self._source = source = survey.file.transmitter
        self._stream = survey.settings.transmitter.stream
        self._lag_ns = round(source.lag_s * NS)
        tolerances = Tolerances(current_a=source.current_a, **source.alarms.model_dump())
        self.check = CurrentCheck(tolerances, survey.waveforms.schedule.origin_ns)
        self.latest_ns: int | None = None
        self._reading_ns = BEFORE_ALL

    def reload(self, survey: Survey) -> None:
        if survey.file.transmitter != self._source:
            self._begin(survey)

    def add_blocks(self, blocks: Sequence[Block]) -> None:
        with self._alarms.contain("The check of the current"):
            if self._check(blocks):
                station = self._stream.name
                for fault in CURRENT_FAULTS:
                    text = self.check.faults.get(fault)
                    self._alarms.set(f"tx_{fault}", station, text and f"{station}: {text}")

    def _check(self, blocks: Sequence[Block]) -> bool:
        """Pass the blocks of current to the check. Returns whether there were any."""
        stream, (channel,) = self._stream, self._stream.channels
        own = [b for b in blocks if b.station == stream.name and channel.name in b.channels]
        for block in own:
            t0_ns = stream.clock.true_ns(block.t0_ns) - self._lag_ns
            amperes = block.data[:, block.channels.index(channel.name)].astype(float) * channel.gain
            if self._source.current == "waveform":
                self.check.add_samples(t0_ns, block.rate_hz, amperes)
            else:
                for index, reading in enumerate(amperes.tolist()):
                    self.check.add_reading(t0_ns + round(index * NS / block.rate_hz), reading)
            self.latest_ns = t0_ns + round(max(len(amperes) - 1, 0) * NS / block.rate_hz)
        return bool(own)

    def reading(self, t_ns: int, amperes: float) -> list[Block]:
        """A driver's reading as the block that the stream would carry; at most one a second."""
        if abs(t_ns - self._reading_ns) < NS:
            return []
        self._reading_ns = t_ns
        stream, (channel,) = self._stream, self._stream.channels
        t0_ns = stream.clock.instrument_ns(t_ns + self._lag_ns)
        sample = np.array([[amperes / channel.gain]])
        return [Block(stream.name, (channel.name,), t0_ns, 1.0, sample)]

    def message(self) -> dict[str, Any] | None:
        return asdict(self.check.measurement) if self.check.measurement else None
