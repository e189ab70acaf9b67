"""Keeps what each ``settings_id`` stands for, so that any stored stack can be explained."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import msgspec

from csemrt._core.settings import Settings, Site
from csemrt._store.reader import StoreReader
from csemrt._store.results import SETTINGS, Record
from csemrt._survey.load import Survey
from csemrt._survey.settings import sites_of
from csemrt._version import __version__
from csemrt._wire.stacks import Message

_LEFT_OUT = {"inputs", "outputs", "web", "store", "receivers"}


class Provenance:
    """Makes the record of each ``settings_id``, the first time that a stack has it."""

    def __init__(self) -> None:
        self._known: set[str] = set()

    def records(self, survey: Survey, stacks: Iterable[Message]) -> list[Record]:
        """``survey`` is the one that made these stacks."""
        found = []
        for stack in stacks:
            identity = stack["settings_id"]
            if identity not in self._known and (body := _describe(survey, stack)):
                self._known.add(identity)
                found.append(Record(SETTINGS, identity, 0, body))
        return found


def taken_ids(settings: Settings, store: StoreReader) -> frozenset[str]:
    """The stored ids whose geometry is not that of these settings."""
    return frozenset(
        record.key
        for record in store.records(SETTINGS)
        if not sites_of(record.body["survey"]).items() <= settings.sites.items()
        or record.body["survey"]["survey"].get("crs") != settings.crs
    )


def recorded_sites(store: StoreReader) -> Callable[[str], Mapping[str, Site]]:
    """Looks up the receiver's geometry that an id stands for. It is empty for an unknown id."""

    @cache
    def look_up(settings_id: str) -> Mapping[str, Site]:
        records = store.records(SETTINGS, settings_id)
        return sites_of(records[0].body["survey"]) if records else {}

    return look_up


def _describe(survey: Survey, stack: Message) -> Message | None:
    """The survey file as it concerns one receiver, and the numbers that the engine took from it."""
    settings = survey.settings
    receiver = settings.by_name.get(stack["station"])
    epoch = next((each for each in settings.epochs if each.until_ns > stack["start_ns"]), None)
    if not (receiver and epoch) or settings.identify(receiver, epoch) != stack["settings_id"]:
        return None  # it was made under settings that are no longer in force
    tables = survey.file.model_dump(mode="json", exclude=_LEFT_OUT, exclude_none=True)
    tables["receivers"] = [
        table.model_dump(mode="json", exclude_none=True)
        for table in survey.file.receivers
        if table.station == receiver.name
    ]
    # `csemrt settings` prints these keys, so they stay, whatever the fields come to be called.
    regime = _plain(epoch)
    regime["assumed"] = regime.pop("nominal")
    engine = {
        "transmitter": _plain(settings.transmitter),
        "receivers": [_plain(receiver)],
        "regimes": [regime],
        "stack_ns": settings.stack_ns,
        "method": settings.method,
        "bandwidth_hz": settings.bandwidth_hz,
        "mt": settings.mt and _plain(settings.mt) | {"too_near": None},
    }
    return {"station": receiver.name, "version": __version__, "survey": tables, "engine": engine}


def _plain(value: object) -> Any:
    def spelt(other: Any) -> Any:
        return [other.real, other.imag] if isinstance(other, complex) else other.tolist()

    return msgspec.to_builtins(value, enc_hook=spelt)
