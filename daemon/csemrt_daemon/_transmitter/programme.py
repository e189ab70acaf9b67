"""What a survey file says that the transmitter sends, and what that means to the engine."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from csemrt import CsemrtError
from csemrt._engine.settings import BEFORE_ALL, Regime, Settings
from csemrt._transmitter.limits import Limits
from csemrt._transmitter.regimes import Unrecorded, regimes_of
from csemrt._transmitter.schedule import Setting
from csemrt._transmitter.snapshot import Snapshot
from csemrt._utc import iso, to_ns
from csemrt.waveforms import SwitchTable
from csemrt_daemon._store.reader import Store
from csemrt_daemon._survey.model import MOST_PERIODS_PER_STACK, Survey
from csemrt_daemon._survey.settings import check_calibrations
from csemrt_daemon._survey.transmitter import Entry, Shape
from csemrt_daemon._transmitter.agenda import Agenda, span
from csemrt_daemon._transmitter.journal import Journal
from csemrt_drivers.transmitters import Transmitter, make_driver
from csemrt_drivers.transmitters._snapshot import read_snapshot


@dataclass(frozen=True)
class Programme:
    """``first`` is the regime that the survey file gives if no table is known."""

    agenda: Agenda
    first: Regime
    unrecorded: Unrecorded | None

    def settings(self, base: Settings, history: Sequence[Setting] | None = None) -> Settings:
        """The engine's settings for a history; by default, that of the survey file alone."""
        history = self.agenda.declared(Journal()) if history is None else history
        return replace(base, regimes=regimes_of(history, self.first, self.unrecorded))

    def stored_settings(self, base: Settings, store: Store) -> Settings:
        return self.settings(base, self.agenda.history(Journal.stored(store)))


def read_programme(survey: Survey, base: Settings) -> Programme:
    """Refuses a table that could not be sent, or whose data could not be stacked."""
    source, (first,) = survey.transmitter, base.regimes
    snapshots: dict[SwitchTable, Snapshot] = {}
    unrecorded = None
    if source.current != "waveform":
        unrecorded = Unrecorded(
            current_a=source.current_a if source.current == "constant" else None,
            snapshots=snapshots,
            polarity=source.polarity,
            lag_s=source.lag_s,
        )

    def vet(table: SwitchTable, harmonics: Sequence[int]) -> None:
        _require_stackable(survey, base, table.period_s, harmonics)
        if unrecorded:
            unrecorded.assume(table, harmonics)

    limits = Limits() if source.driver else None
    agenda = Agenda(
        period_s=source.period_s,
        harmonics=first.harmonics,
        gap_s=source.switch_time_s,
        origin_ns=first.origin_ns,
        limits=Limits(**source.limits.model_dump()) if source.limits else limits,
        vet=vet,
    )
    schedule: list[Setting] = []
    if source.waveform is not None:
        with _key("transmitter"):
            schedule.append(agenda.setting(BEFORE_ALL, source.waveform))
            snapshots.update(_snapshot(source, schedule[0], first.harmonics))
    # The plain entries first, so that a span returns to whichever of them it interrupted.
    entries = sorted(enumerate(source.schedule, 1), key=lambda e: (bool(e[1].until), e[1].at))
    _refuse_same_time(source.schedule)
    for number, entry in entries:
        with _key(f"transmitter.schedule[{number}]"):
            setting = agenda.setting(
                to_ns(entry.at),
                entry.waveform,
                entry.period_s,
                entry.harmonics,
                entry.switch_time_s,
            )
            snapshots.update(_snapshot(entry, setting, first.harmonics))
            schedule += span(setting, to_ns(entry.until), schedule) if entry.until else [setting]
            schedule.sort(key=lambda setting: setting.from_ns)
    driver_for(survey)
    return Programme(replace(agenda, schedule=tuple(schedule)), first, unrecorded)


def driver_for(survey: Survey) -> Transmitter | None:
    driver = survey.transmitter.driver
    with _key("transmitter.driver"):
        return make_driver(driver.name, driver.model_extra or {}) if driver else None


@contextmanager
def _key(name: str) -> Iterator[None]:
    try:
        yield
    except CsemrtError as error:
        raise CsemrtError(f"{name}: {error}") from None


def _refuse_same_time(entries: Sequence[Entry]) -> None:
    times_ns = [to_ns(entry.at) for entry in entries]
    for t_ns in sorted({t_ns for t_ns in times_ns if times_ns.count(t_ns) > 1}):
        raise CsemrtError(f"transmitter.schedule: two entries start at {iso(t_ns)}: remove one")


def _require_stackable(
    survey: Survey, base: Settings, period_s: float, harmonics: Sequence[int]
) -> None:
    stack_s = survey.processing.stack_s
    if not 1 - 1e-9 <= stack_s / period_s <= MOST_PERIODS_PER_STACK + 1e-6:
        raise CsemrtError(
            f"a period of {period_s:g} s does not suit processing.stack_s = {stack_s:g}, which "
            f"must be 1 to {MOST_PERIODS_PER_STACK} periods"
        )
    check_calibrations(survey, base, [k / period_s for k in harmonics])


def _snapshot(keys: Shape, setting: Setting, usual: Sequence[int]) -> dict[SwitchTable, Snapshot]:
    if keys.snapshot is None:
        return {}
    if setting.table is None:
        raise CsemrtError("off takes no snapshot")
    try:
        t_s, current_a = read_snapshot(keys.snapshot)
    except OSError as error:
        raise CsemrtError(f"snapshot {keys.snapshot}: {error.strerror}") from None
    with _key(f"snapshot {keys.snapshot}"):
        snapshot = Snapshot.of(t_s, current_a, setting.table.period_s, keys.snapshot_reading_a)
        snapshot.require_like(setting.table)
        snapshot.spectrum([*usual, *setting.harmonics])
    return {setting.table: snapshot}
