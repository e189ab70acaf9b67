"""Keep what each ``settings_id`` stands for, so that any stored stack can be explained."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import msgspec

from csemrt._core.settings import Settings
from csemrt._store.results import Record
from csemrt._survey.load import Survey
from csemrt._version import __version__
from csemrt._wire.stacks import Message

SETTINGS = "settings"
"""The kind of record. Its key is the ``settings_id``, and its time 0."""

_BESIDE_THE_POINT = {"inputs", "outputs", "web", "store", "receivers"}


class Provenance:
    def __init__(self) -> None:
        self._known: set[str] = set()

    def records(
        self, survey: Survey, settings: Settings, stacks: Iterable[Message]
    ) -> list[Record]:
        """A record for each ``settings_id`` that has not been seen before."""
        found = []
        for stack in stacks:
            identity = stack["settings_id"]
            if identity not in self._known and (body := _describe(survey, settings, stack)):
                self._known.add(identity)
                found.append(Record(SETTINGS, identity, 0, body))
        return found


def _describe(survey: Survey, settings: Settings, stack: Message) -> Message | None:
    """The survey file as it concerns one receiver, and the numbers that the engine took from it."""
    receiver = settings.by_name.get(stack["station"])
    epoch = next((r for r in settings.epochs if r.until_ns > stack["start_ns"]), None)
    if not (receiver and epoch) or settings.identify(receiver, epoch) != stack["settings_id"]:
        return None  # it was made under settings that are no longer in force
    survey_file = survey.file.model_dump(mode="json", exclude=_BESIDE_THE_POINT, exclude_none=True)
    survey_file["receivers"] = [
        table.model_dump(mode="json", exclude_none=True)
        for table in survey.file.receivers
        if table.station == receiver.name
    ]
    engine = {field.name: getattr(settings, field.name) for field in fields(settings)}
    engine |= {"receivers": [receiver], "regimes": [epoch]}
    return {
        "station": receiver.name,
        "version": __version__,
        "survey": survey_file,
        "engine": msgspec.to_builtins(engine, enc_hook=_plain),
    }


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return [float(value.real), float(value.imag)]
    if callable(value):  # it answers from the store, and is no setting
        return None
    return value.tolist() if hasattr(value, "tolist") else repr(value)
