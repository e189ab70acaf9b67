"""Say how the references and the training are doing: in alarms, and in ``status``."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import islice

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.settings import MtSettings, Station
from csemrt._core.utc import NS
from csemrt._engine.references import ReferenceReport
from csemrt._engine.subtraction import TrainingProgress
from csemrt._mt.selection import FEWEST_DOF, ReferenceFault
from csemrt._wire.stacks import Message
from csemrt_daemon._health.state import DaemonState, Findings

_TRAINED_DOF = 100  # learning then adds about 2 % to the error
_LATE_NS = 30 * NS  # a shorter delay costs revisions, but is no cause for alarm
_REASONS = {
    ReferenceFault.HEARS_TRANSMITTER: "it hears the transmitter",
    ReferenceFault.TOO_NEAR: "it is nearer to the antenna than mt.least_range_m",
    ReferenceFault.SPIKES: "it spikes",
    ReferenceFault.FLAT: "it is flat",
    ReferenceFault.CLIPPED: "it is clipped",
    ReferenceFault.SILENT: "its samples are missing",
}
_EXPECTED_OF_A_SPARE = ReferenceFault.HEARS_TRANSMITTER, ReferenceFault.TOO_NEAR


class MtCheck:
    """Says which references are set aside or late, and how far each receiver is trained."""

    def __init__(self) -> None:
        self._faults: dict[str, dict[str, ReferenceFault]] = {}
        self._first_ns: int | None = None
        self._settings: MtSettings | None = None

    def run(self, state: DaemonState, found: Findings) -> None:
        settings, report = state.survey.settings, state.mt
        if (mt := settings.mt) != self._settings:
            self._faults, self._first_ns, self._settings = {}, None, mt
        if not (mt and report and tuple(report.selections) == mt.stations):
            return
        figures = _figures(report.progress)
        receivers = {
            station.name: _receiver(
                station, *figures.get(station.name, (0, [])), station.name in report.cleaning
            )
            for station in settings.receivers
            if station.name not in mt.references
        }
        references, first = {}, 0
        for name in mt.stations:
            channels = dict(enumerate((c.name for c in settings.by_name[name].channels), first))
            first += len(channels)
            references[name] = self._reference(name, channels, name in mt.spares, report, found)
        found.status["mt"] = {"references": references, "receivers": receivers}

    def _reference(
        self,
        station: str,
        channels: dict[int, str],
        is_spare: bool,
        report: ReferenceReport,
        found: Findings,
    ) -> Message:
        """Alarms also tell of what came and went since the last look."""
        troubles: defaultdict[ReferenceFault, set[str]] = defaultdict(set)
        for name, fault in (
            () if report.selections[station] else self._faults.get(station, {}).items()
        ):
            troubles[fault].add(name)
        for interval, selection in report.selections[station]:
            self._first_ns = self._first_ns or interval.end_ns
            faults = dict.fromkeys(selection.spiked, ReferenceFault.SPIKES) | selection.faults
            if interval.start_ns < self._first_ns:  # nobody has samples from before the start
                faults = {
                    c: ReferenceFault.UNTRAINED if f == ReferenceFault.SILENT else f
                    for c, f in faults.items()
                }
            self._faults[station] = {channels[c]: faults[c] for c in channels if c in faults}
            for name, fault in self._faults[station].items():
                troubles[fault].add(name)

        for fault, reason in _REASONS.items():
            expected = is_spare and fault in _EXPECTED_OF_A_SPARE
            names = ", ".join(name for name in channels.values() if name in troubles[fault])
            text = f"{station} {names} is set aside as an MT reference: {reason}"
            if names and not expected:
                found.alarms[f"mt_{fault}", station] = text
        behind_ns = report.behind_ns[station]
        late = f"{station} is {behind_ns / NS:.0f} s behind: stacks are cleaned with it as it comes"
        if behind_ns >= _LATE_NS:
            found.alarms["mt_late", station] = late

        faults_now = self._faults.setdefault(
            station, dict.fromkeys(channels.values(), ReferenceFault.UNTRAINED)
        )
        kinds = set(faults_now.values())
        state = "trusted"
        if len(faults_now) == len(channels):
            state = "untrained" if kinds == {ReferenceFault.UNTRAINED} else "set_aside"
        return {
            "state": "late" if behind_ns else state,
            "behind_s": behind_ns / NS,
            "faults": {name: str(fault) for name, fault in faults_now.items()},
        }


def _receiver(station: Station, dof: int, figures: list[Message], cleaning: bool) -> Message:
    if dof < FEWEST_DOF:
        return {"state": "untrained", "cleaning": False, "windows": dof, "channels": {}}
    return {
        "state": "trained" if dof >= _TRAINED_DOF else "training",
        "cleaning": cleaning,
        "windows": dof,
        "channels": {c.name: each for c, each in zip(station.channels, figures, strict=False)},
    }


def _figures(progress: Mapping[str, TrainingProgress]) -> dict[str, tuple[int, list[Message]]]:
    """Each station's degrees of freedom and its channels' figures, worked out for all at once."""
    if not progress:
        return {}
    parts = progress.values()
    rows = zip(
        _rounded(np.concatenate([part.coherence for part in parts]), 4),
        _rounded(10 * np.log10(np.concatenate([part.removed for part in parts])), 1),
        np.concatenate([part.rank for part in parts]).max(axis=1).tolist(),
        strict=True,
    )
    channels = ({"coherence": c, "removed_db": db, "rank": rank} for c, db, rank in rows)
    return {
        name: (max(part.dof.tolist()), list(islice(channels, len(part.dof))))
        for name, part in progress.items()
    }


def _rounded(values: Real, digits: int) -> list[list[float | None]]:
    rounded = values.round(digits).astype(object)
    rounded[np.isnan(values)] = None
    return list(rounded.tolist())
