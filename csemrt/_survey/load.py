"""Read a survey file, and refuse a wrong one with the file, the key and the fix."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from csemrt._core.errors import CsemrtError, as_path
from csemrt._core.settings import Settings
from csemrt._navigation.lines import Lines
from csemrt._survey.keys import ReceiverTableKeys, SurveyFile, SurveyKeys
from csemrt._survey.parsing import describe_mistakes, parse_toml
from csemrt._survey.settings import WaveformHistory, engine_settings, read_waveforms
from csemrt._tables.receivers import read_receivers
from csemrt._tables.text import read_text
from csemrt._tables.times import DateOrder


@dataclass(frozen=True, slots=True)
class Survey:
    """A survey file that has passed every check, with the files that it names read in.

    Make one with `load_survey`. Its public attributes are ``path``, ``data_dir`` and ``receivers``.
    """

    path: Path
    file: SurveyFile
    settings: Settings
    waveforms: WaveformHistory
    lines: Lines

    @property
    def data_dir(self) -> Path:
        return self.file.survey.data_dir

    @property
    def declared_lines(self) -> Lines:
        """The tow lines of the file alone. ``lines`` may have the store's too."""
        return Lines(table.line for table in self.file.lines)

    @property
    def receivers(self) -> tuple[str, ...]:
        """The receivers' station names."""
        return tuple(self.settings.by_name)


def load_survey(path: str | PathLike[str]) -> Survey:
    """Read and check a survey file. A mistake raises `CsemrtError`, with the key and the fix."""
    path = as_path(path)
    try:
        text, context = read_text(path), {"folder": path.absolute().parent}
    except OSError as error:
        raise CsemrtError(f"{path}: {error.strerror}") from None
    try:
        document = parse_toml(text, SurveyFile)
        survey = checked_tables(document, context)
        settings = engine_settings(survey)
        waveforms = read_waveforms(survey, settings)
        lines = Lines(table.line for table in survey.lines)
        return Survey(path, survey, waveforms.settings(settings), waveforms, lines)
    except CsemrtError as error:
        raise CsemrtError(f"{path}: {error}") from None


def as_survey(given: Survey | str | PathLike[str]) -> Survey:
    """A survey, read from its file if need be."""
    if not isinstance(given, Survey | str | PathLike):
        raise CsemrtError(f"expected a survey or the path of its file, not {type(given).__name__}")
    return given if isinstance(given, Survey) else load_survey(given)


def checked_tables(document: dict[str, Any], context: dict[str, Path] | None = None) -> SurveyFile:
    """Check a survey file's tables, and add the receivers that other files list."""
    try:
        if "receiver_tables" in document:
            _add_listed(document, _Listing.model_validate(document, context=context))
        return SurveyFile.model_validate(document, context=context)
    except ValidationError as error:
        raise CsemrtError(describe_mistakes(error, SurveyFile, document)) from None


class _Listing(BaseModel):
    """The part of a survey file that it takes to read the tables of receivers."""

    survey: SurveyKeys
    receiver_tables: list[ReceiverTableKeys]


def _add_listed(document: dict[str, Any], listing: _Listing) -> None:
    receivers = document.setdefault("receivers", [])
    for table in listing.receiver_tables if isinstance(receivers, list) else ():
        channels = [each.model_dump(mode="json", exclude_unset=True) for each in table.channels]
        order = DateOrder(table.date_order) if table.date_order else None
        try:
            receivers += read_receivers(table.file, channels, listing.survey.crs, order)
        except OSError as error:
            raise CsemrtError(f"receiver_tables: {table.file}: {error.strerror}") from None
