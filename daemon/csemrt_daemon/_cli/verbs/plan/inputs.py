"""Turns the options of ``csemrt plan`` into a model, numbers, a noise spectrum and a figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from csemrt import CsemrtError
from csemrt._core.arrays import Real
from csemrt._core.errors import import_extra
from csemrt._survey.load import Survey, load_survey
from csemrt._transmitter.schedule import Limits
from csemrt.planning._model import CANONICAL, Model, load_model
from csemrt.planning._noise import NoiseSpectrum, preset_noise
from csemrt.planning._reach import FARTHEST_M, Acquisition
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_daemon._cli.options import warn
from csemrt_daemon._cli.verbs.plan.measured import MeasuredConditions, surveyed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VALUES = 500
_USUAL_LIMITS = Limits(min_time_s=0.04)
# Wide enough for any survey, and narrow enough to catch a slip of units.
_BOUNDS = {
    "--bandwidth": (0.5, 30),
    "--clock": (1, 1e5),
    "--floor": (1e-20, 1),
    "--freq": (1e-4, 1e4),
    "--harmonics": (1, 1e5),
    "--long-stack": (0.01, 1e7),
    "--max-mean": (0, 1),
    "--min-time": (0, 1e3),
    "--moment": (1, 1e9),
    "--offsets": (1, FARTHEST_M),
    "--period": (0.01, 1e3),
    "--range": (1, FARTHEST_M),
    "--reach": (1, FARTHEST_M),
    "--relative-error": (0, 0.5),
    "--rms": (1.01, 100),
    "--snr": (0.01, 1e6),
    "--speed": (0, 20),
    "--stack": (0.01, 1e7),
    "--water-depth": (1, 12e3),
}


def number(given: float | str, option: str) -> float:
    low, high = _BOUNDS[option]
    text = str(given).strip()
    percent = text.endswith("%") and high <= 1
    try:
        value = float(text[:-1]) / 100 if percent else float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        hint = " (write 1 % as 0.01 or 1%)" if option == "--relative-error" else ""
        raise CsemrtError(f"{option} takes a number from {low:g} to {high:g}, not {text!r}{hint}")
    return value


def numbers(texts: Sequence[str], option: str) -> Real:
    """Read an option that may be repeated, and may hold ``1,2,5`` or ``FIRST:LAST:STEP``."""
    values: list[float] = []
    for item in ",".join(texts).split(","):
        values += _run(item, option) if ":" in item else [number(item, option)]
    if len(values) > _MOST_VALUES:
        raise CsemrtError(f"{option} takes at most {_MOST_VALUES} values")
    return np.array(list(dict.fromkeys(values)))


def _run(text: str, option: str) -> list[float]:
    try:
        first, last, step = map(float, text.split(":"))
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if count < 1:
        raise CsemrtError(f"{option}: write a run of values as FIRST:LAST:STEP, not {text!r}")
    count = min(count, _MOST_VALUES + 1)
    return [number(f"{first + step * index:.12g}", option) for index in range(count)]


def offsets(texts: Sequence[str] | None, model: Model, farthest: int = 11, count: int = 11) -> Real:
    """The offsets to model.

    By default, from 1 to ``farthest`` times the target's burial, as Connell & Key have them.
    """
    if texts:
        return np.sort(numbers(texts, "--offsets"))
    return np.linspace(1, farthest, count) * max(model.burial_m, model.transmitter.length_m)


def warn_of_short_stack(stack_s: float, period_s: float) -> None:
    """Warn of a stack shorter than a period. Eq. 1 takes any length, but real stacks do not."""
    if stack_s < period_s:
        warn(f"a {stack_s:g} s stack holds no whole period of {period_s:g} s, and cannot be made")


def read_model(path: Path | None, water_depth_m: float | None, default: Model = CANONICAL) -> Model:
    model = default if path is None else load_model(path)
    import_extra("empymod", "model")  # before any progress bar
    return (
        model if water_depth_m is None else model.in_water(number(water_depth_m, "--water-depth"))
    )


@dataclass(frozen=True, kw_only=True)
class PlanInputs:
    """The earth and the equipment. ``measured`` is None when the noise is a preset."""

    model: Model
    moment_am: float
    stack_s: float = 60.0
    measured: NoiseSpectrum | None = None
    table: SwitchTable = field(default_factory=lambda: switch_table("D", 4.0))
    limits: Limits = _USUAL_LIMITS

    def acquisition(self, relative_error: float) -> Acquisition:
        return Acquisition(
            noise=self.measured or preset_noise(self.model),
            moment_am=self.moment_am,
            stack_s=self.stack_s,
            relative_error=relative_error,
        )

    def waveform(self, text: str | None, period_s: float | None) -> SwitchTable:
        if period_s is not None:
            return switch_table(
                text or self.table.name or str(self.table), number(period_s, "--period")
            )
        if text and ":" in text:
            return switch_table(text, clock_hz=self.limits.clock_hz)
        return switch_table(text, self.table.period_s) if text else self.table

    def limits_with(
        self, clock_hz: float | None, min_time_s: float | None, max_mean: float | None
    ) -> Limits:
        own = self.limits
        return replace(
            own,
            clock_hz=own.clock_hz if clock_hz is None else number(clock_hz, "--clock"),
            min_time_s=own.min_time_s if min_time_s is None else number(min_time_s, "--min-time"),
            max_mean=own.max_mean if max_mean is None else number(max_mean, "--max-mean"),
        )


def plan_inputs(
    model_file: Path | None,
    water_depth_m: float | None,
    moment_am: float | None,
    stack_s: float | None,
    survey_file: Path | None,
    station: str | None,
    channel: str | None,
    cleaned: bool,
) -> PlanInputs:
    """Gather the inputs. An option overrides the survey, and the survey the model file."""
    model = read_model(model_file, water_depth_m)
    found = PlanInputs(model=model, moment_am=model.moment_am)
    if survey_file is not None:
        own_depth = model_file is not None or water_depth_m is not None
        survey = load_survey(survey_file)
        found = _of_survey(model, own_depth, survey, surveyed(survey, station, channel, cleaned))
    elif station or channel or cleaned:
        raise CsemrtError("--station, --channel and --cleaned need --survey, for its noise")
    if moment_am is not None:
        found = replace(found, moment_am=number(moment_am, "--moment"))
    return found if stack_s is None else replace(found, stack_s=number(stack_s, "--stack"))


def _of_survey(
    model: Model, own_depth: bool, survey: Survey, measured: MeasuredConditions
) -> PlanInputs:
    receiver, noise, current_a = measured
    source, schedule = survey.file.transmitter, survey.waveforms.schedule
    current_a = current_a or source.current_a or model.transmitter.current_a
    model = model.with_antenna(length_m=source.length_m, current_a=current_a)
    if receiver.position and receiver.position.depth_m >= 1 and not own_depth:
        model = model.in_water(receiver.position.depth_m)
    return PlanInputs(
        model=model,
        moment_am=model.moment_am,
        stack_s=survey.file.processing.stack_s,
        measured=noise,
        table=next((each.table for each in schedule.entries if each.table), None)
        or switch_table("D", source.period_s),
        limits=schedule.limits or replace(_USUAL_LIMITS, min_switch_time_s=source.switch_time_s),
    )


@dataclass(frozen=True)
class FigureFile:
    """An empty figure, and the file that it is for."""

    figure: "Figure"
    path: Path

    @classmethod
    def at(cls, path: Path | None) -> Self | None:
        """Make the figure, so that a wrong request fails now and not after the modelling."""
        if path is None:
            return None
        figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".eps"):
            raise CsemrtError(f"{path}: a figure's name must end in .png, .pdf or .svg")
        if not path.parent.is_dir():
            raise CsemrtError(f"{path}: there is no folder {path.parent}")
        return cls(figure, path)

    def save(self) -> None:
        self.figure.savefig(self.path, dpi=120)
