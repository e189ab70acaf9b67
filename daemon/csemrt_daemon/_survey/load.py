"""Read a survey file, and refuse a wrong one with the file, the key and the fix."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from csemrt._engine.settings import Settings
from csemrt._errors import CsemrtError
from csemrt_daemon._survey.mistakes import describe
from csemrt_daemon._survey.model import Survey
from csemrt_daemon._survey.settings import engine_settings
from csemrt_drivers._files.text import read_text


@dataclass(frozen=True, slots=True)
class Setup:
    """A survey file that has passed every check, with the files that it names read in."""

    path: Path
    survey: Survey
    settings: Settings

    @property
    def data_dir(self) -> Path:
        return self.survey.survey.data_dir


def load_setup(path: Path) -> Setup:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise CsemrtError(f"{path}: not valid TOML: {error}") from None
    try:
        survey = Survey.model_validate(document, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise CsemrtError(f"{path}: {describe(error, Survey, document)}") from None
    try:
        return Setup(path, survey, engine_settings(survey))
    except CsemrtError as error:
        raise CsemrtError(f"{path}: {error}") from None
