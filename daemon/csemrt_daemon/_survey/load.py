"""Read a survey file, and refuse a wrong one with the file, the key and the fix."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from csemrt._engine.settings import Settings
from csemrt._errors import CsemrtError
from csemrt_daemon._survey.mistakes import describe
from csemrt_daemon._survey.model import About, ReceiverTable, Survey
from csemrt_daemon._survey.settings import engine_settings
from csemrt_daemon._survey.spelling import parse
from csemrt_daemon._transmitter.programme import Programme, read_programme
from csemrt_drivers._files.receivers import read_receivers
from csemrt_drivers._files.text import read_text
from csemrt_drivers._files.times import DateOrder


@dataclass(frozen=True, slots=True)
class Setup:
    """A survey file that has passed every check, with the files that it names read in."""

    path: Path
    survey: Survey
    settings: Settings
    programme: Programme

    @property
    def data_dir(self) -> Path:
        return self.survey.survey.data_dir


def load_setup(path: Path) -> Setup:
    text, context = read_text(path), {"folder": path.absolute().parent}
    try:
        document = parse(text, Survey)
        try:
            if "receiver_tables" in document:
                _add_listed(document, _Listing.model_validate(document, context=context))
            survey = Survey.model_validate(document, context=context)
        except ValidationError as error:
            raise CsemrtError(describe(error, Survey, document)) from None
        settings = engine_settings(survey)
        programme = read_programme(survey, settings)
        return Setup(path, survey, programme.settings(settings), programme)
    except CsemrtError as error:
        raise CsemrtError(f"{path}: {error}") from None


class _Listing(BaseModel):
    """The part of a survey file that it takes to read the tables of receivers."""

    survey: About
    receiver_tables: list[ReceiverTable]


def _add_listed(document: dict[str, Any], listing: _Listing) -> None:
    receivers = document.setdefault("receivers", [])
    for table in listing.receiver_tables if isinstance(receivers, list) else ():
        channels = [each.model_dump(mode="json", exclude_unset=True) for each in table.channels]
        order = DateOrder(table.date_order) if table.date_order else None
        try:
            receivers += read_receivers(table.file, channels, listing.survey.crs, order)
        except OSError as error:
            raise CsemrtError(f"receiver_tables: {table.file}: {error.strerror}") from None
