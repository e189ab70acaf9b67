"""``csemrt plan``: which waveform, how long to stack, how far will we see?"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from csemrt_daemon._cli.output import AsJson, SurveyPath

_LIST = "One, a list such as 1,2,5, or FIRST:LAST:STEP."

ModelFile = Annotated[
    Path | None,
    Option("--model", metavar="MODEL.toml", help="A layered model. [default: the canonical one]"),
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw a figure: .png, .pdf or .svg.")]
WaterDepth = Annotated[float | None, Option(metavar="M", help="In place of the model's.")]
Moment = Annotated[
    float | None,
    Option(metavar="AM", help="Peak current × length. [default: the survey's or the model's]"),
]
Stack = Annotated[
    float | None, Option(metavar="S", help="Stack length. [default: the survey's, or 60]")
]
Relative = Annotated[
    str, Option(metavar="ERROR", help="The error that no stacking removes, as 0.01 or 1%.")
]
Offsets = Annotated[
    list[str] | None,
    Option(metavar="M", help=f"{_LIST} [default: multiples of the target's depth of burial]"),
]
Survey = Annotated[
    Path | None,
    Option(metavar="SURVEY.toml", help="Take the noise from this survey's store, not a preset."),
]
Station = Annotated[str | None, Option(metavar="NAME", help="The receiver that measured it.")]
Channel = Annotated[
    str | None, Option(metavar="NAME", help="Its channel. [default: the first electric one]")
]
Cleaned = Annotated[bool, Option("--cleaned", help="Its noise after MT subtraction.")]


def _range(
    model: ModelFile = None,
    waveform: Annotated[
        str | None, Option(help="A name or a switch table. [default: the survey's, or D]")
    ] = None,
    period: Annotated[
        float | None, Option(metavar="S", help="[default: the survey's, or 4]")
    ] = None,
    harmonics: Annotated[
        list[str] | None, Option(metavar="N", help=f"{_LIST} [default: the seven strongest]")
    ] = None,
    moment: Moment = None,
    stack: Stack = None,
    water_depth: WaterDepth = None,
    relative_error: Relative = "1%",
    snr: Annotated[float, Option(help="How many σ count as a detection.")] = 3.0,
    reach: Annotated[
        float | None, Option(metavar="M", help="Also say how long to stack to see this far.")
    ] = None,
    survey: Survey = None,
    station: Station = None,
    channel: Channel = None,
    cleaned: Cleaned = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The noise at each harmonic, and the offset at which the signal sinks into it."""
    from csemrt_daemon._cli.verbs.plan import inputs
    from csemrt_daemon._cli.verbs.plan.answers import answer_range

    canvas = inputs.FigureFile.at(plot)
    given = inputs.plan_inputs(model, water_depth, moment, stack, survey, station, channel, cleaned)
    table = given.waveform(waveform, period)
    answer_range(given, table, harmonics, relative_error, snr, reach, canvas, as_json)


def _bias(
    model: Annotated[
        Path | None,
        Option(metavar="MODEL.toml", help="A layered model. [default: that of Myer's Fig. 6]"),
    ] = None,
    stack: Annotated[list[str] | None, Option(metavar="S", help=f"{_LIST} [default: 60]")] = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="M", help=f"{_LIST} [default: 500:2500:500]")
    ] = None,
    freq: Annotated[
        list[str] | None, Option(metavar="HZ", help=f"{_LIST} [default: 0.25,0.75,1.75,3.25]")
    ] = None,
    speed: Annotated[float, Option(metavar="M/S", help="Tow speed.")] = 1.0,
    water_depth: WaterDepth = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The bias of a plain mean, from the antenna's moving during the stack."""
    from csemrt.planning._model import MYER_FIG_6
    from csemrt_daemon._cli.verbs.plan import inputs
    from csemrt_daemon._cli.verbs.plan.answers import answer_bias

    canvas = inputs.FigureFile.at(plot)
    answer_bias(
        inputs.read_model(model, water_depth, MYER_FIG_6),
        inputs.numbers(stack or ["60"], "--stack"),
        inputs.numbers(ranges or ["500:2500:500"], "--range"),
        inputs.numbers(freq or ["0.25,0.75,1.75,3.25"], "--freq"),
        inputs.number(speed, "--speed"),
        canvas,
        as_json,
    )


def _sensitivity(
    model: ModelFile = None,
    water_depth: WaterDepth = None,
    offsets: Offsets = None,
    floor: Annotated[
        float, Option(help="Leave out fields weaker than this, in V/(A·m²) or that per second.")
    ] = 1e-15,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The target's anomaly in the frequency, step and impulse responses."""
    from csemrt_daemon._cli.verbs.plan import inputs
    from csemrt_daemon._cli.verbs.plan.answers import answer_sensitivity

    canvas = inputs.FigureFile.at(plot)
    earth = inputs.read_model(model, water_depth)
    offsets_m = inputs.offsets(offsets, earth, farthest=20, count=39)
    answer_sensitivity(earth, offsets_m, inputs.number(floor, "--floor"), canvas, as_json)


def _resolution(
    model: ModelFile = None,
    water_depth: Annotated[
        list[str] | None, Option(metavar="M", help=f"{_LIST} [default: the model's]")
    ] = None,
    stack: Annotated[
        list[str] | None, Option(metavar="S", help=f"{_LIST} [default: the survey's, or 60]")
    ] = None,
    long_stack: Annotated[
        float | None, Option(metavar="S", help="Another length for the step and the PRBS.")
    ] = None,
    relative_error: Annotated[
        list[str] | None, Option(metavar="ERROR", help="One, or a list: 1%,0.1%,0. [default: 1%]")
    ] = None,
    moment: Moment = None,
    offsets: Offsets = None,
    bandwidth: Annotated[
        float, Option(metavar="HZ", help="Where the step's and the PRBS's band ends.")
    ] = 10.0,
    rms: Annotated[float, Option(help="The largest RMS misfit of a model that fits.")] = 1.5,
    survey: Survey = None,
    station: Station = None,
    channel: Channel = None,
    cleaned: Cleaned = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """How well waveform D, a step and a PRBS bound the target's thickness and resistivity."""
    from csemrt_daemon._cli.verbs.plan import inputs
    from csemrt_daemon._cli.verbs.plan.resolution_study import Study, answer_resolution

    canvas = inputs.FigureFile.at(plot)
    given = inputs.plan_inputs(model, None, moment, None, survey, station, channel, cleaned)
    depths_m = water_depth or [str(given.model.sea.depth_m)]
    study = Study(
        depths_m=inputs.numbers(depths_m, "--water-depth"),
        stacks_s=inputs.numbers(stack or [str(given.stack_s)], "--stack"),
        long_stack_s=None if long_stack is None else inputs.number(long_stack, "--long-stack"),
        relative_errors=inputs.numbers(relative_error or ["1%"], "--relative-error"),
        offsets_m=inputs.offsets(offsets, given.model),
        bandwidth_hz=inputs.number(bandwidth, "--bandwidth"),
        fit_rms=inputs.number(rms, "--rms"),
    )
    answer_resolution(given, study, canvas, as_json)


def _waveform(
    model: ModelFile = None,
    period: Annotated[
        list[str] | None, Option(metavar="S", help=f"{_LIST} [default: 1,2,4,8]")
    ] = None,
    count: Annotated[
        int, Option(min=1, max=64, metavar="N", help="How many harmonics you will use.")
    ] = 4,
    moment: Moment = None,
    stack: Stack = None,
    water_depth: WaterDepth = None,
    relative_error: Relative = "1%",
    offsets: Offsets = None,
    clock: Annotated[
        float | None,
        Option(metavar="HZ", help="The transmitter's. [default: the survey's, or 400]"),
    ] = None,
    min_time: Annotated[
        float | None, Option(metavar="S", help="Shortest pulse. [default: the survey's, or 0.04]")
    ] = None,
    max_mean: Annotated[
        float | None, Option(help="Largest mean ÷ peak current. [default: the survey's, or 0]")
    ] = None,
    survey: Survey = None,
    station: Station = None,
    channel: Channel = None,
    cleaned: Cleaned = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Rank waveforms for the target and the noise, and print the best as a switch table."""
    from csemrt_daemon._cli.verbs.plan import inputs
    from csemrt_daemon._cli.verbs.plan.answers import answer_waveform

    canvas = inputs.FigureFile.at(plot)
    given = inputs.plan_inputs(model, water_depth, moment, stack, survey, station, channel, cleaned)
    answer_waveform(
        given.model,
        inputs.offsets(offsets, given.model),
        inputs.numbers(period or ["1,2,4,8"], "--period"),
        given.acquisition(inputs.number(relative_error, "--relative-error")),
        given.limits_with(clock, min_time, max_mean),
        count,
        survey,
        canvas,
        as_json,
    )


def _curves(
    survey_path: SurveyPath,
    model: ModelFile = None,
    water_depth: WaterDepth = None,
    offsets: Annotated[
        list[str] | None, Option(metavar="M", help=f"To print. {_LIST} [default: 1000:10000:1000]")
    ] = None,
    remove: Annotated[bool, Option("--remove", help="Take the curves off the page.")] = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Lay a model's curves over the page's amplitude and phase. The daemon may be running."""
    from csemrt._survey.load import load_survey
    from csemrt_daemon._cli.verbs.plan import inputs
    from csemrt_daemon._cli.verbs.plan.page_curves import answer_curves, keep

    survey = load_survey(survey_path)
    if remove:
        keep(survey, None)
        print("[]" if as_json else "The page now draws no model.")
        return
    canvas = inputs.FigureFile.at(plot)
    earth = inputs.read_model(model, water_depth)
    offsets_m = inputs.offsets(offsets or ["1000:10000:1000"], earth)
    own_depth = model is not None or water_depth is not None
    answer_curves(survey, earth, own_depth, offsets_m, canvas, as_json)


def register(app: typer.Typer) -> None:
    plan = typer.Typer(
        no_args_is_help=True, help="Model a layered earth: which waveform, how long, how far?"
    )
    for command in (_range, _bias, _sensitivity, _resolution, _waveform, _curves):
        plan.command(command.__name__.lstrip("_"))(command)
    app.add_typer(plan, name="plan")
