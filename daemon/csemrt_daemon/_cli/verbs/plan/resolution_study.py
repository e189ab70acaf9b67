"""``csemrt plan resolution``: how well each waveform bounds the target."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from csemrt import CsemrtError
from csemrt._core.arrays import Real
from csemrt.planning._model import Layer
from csemrt.planning._reach import Acquisition
from csemrt.planning._resolution import (
    FACTORS,
    METHODS,
    MODEL_COUNT,
    Method,
    MisfitSurface,
    Perturbations,
)
from csemrt_daemon._cli.output import print_json, print_table, progress
from csemrt_daemon._cli.verbs.plan.inputs import FigureFile, PlanInputs

_MOST_DRAWN = 24
_CASE_COST = 80  # in forward models, for the progress bar


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """The cases to compare: every combination of depth, stack and relative error."""

    depths_m: Real
    stacks_s: Real
    long_stack_s: float | None
    relative_errors: Real
    offsets_m: Real
    bandwidth_hz: float
    fit_rms: float


@dataclass(frozen=True)
class _Result:
    """One method's misfit surface in one case, and the stacks at which it matches waveform D."""

    depth_m: float
    method: Method
    acquisition: Acquisition
    surface: MisfitSurface
    match_area_s: float
    match_thickness_s: float


def answer_resolution(
    given: PlanInputs, study: Study, canvas: FigureFile | None, as_json: bool
) -> None:
    target = given.model.target
    count = len(study.depths_m) * len(study.stacks_s) * len(study.relative_errors)
    if canvas and count > _MOST_DRAWN:
        raise CsemrtError(f"one figure holds at most {_MOST_DRAWN} cases, and these are {count}")
    cases = []
    with progress("Modelling", len(study.depths_m) * MODEL_COUNT + count * _CASE_COST) as advance:
        for depth_m in study.depths_m:
            here = replace(given, model=given.model.in_water(float(depth_m)))
            component = here.acquisition(0).noise.component
            fields = Perturbations(
                here.model, study.offsets_m, study.bandwidth_hz, component, advance
            )
            for stack_s, error in product(study.stacks_s, study.relative_errors):
                acquisition = replace(here.acquisition(error), stack_s=stack_s)
                cases.append(list(_compare(fields, depth_m, acquisition, study)))
                advance(_CASE_COST)
    if canvas:
        from csemrt.planning._figures import draw_surfaces

        panels = [{_title(each): each.surface for each in case} for case in cases]
        draw_surfaces(canvas.figure, panels, target.thickness_m or 0, target.ohm_m, study.fit_rms)
        canvas.save()
    results = [each for case in cases for each in case]
    if as_json:
        print_json([_as_json(each, target) for each in results])
    else:
        _print(results, target, study.fit_rms)


def _compare(
    fields: Perturbations, depth_m: float, acquisition: Acquisition, study: Study
) -> Iterator[_Result]:
    of_d = fields.surface("D", acquisition, study.fit_rms)
    yield _Result(depth_m, "D", acquisition, of_d, acquisition.stack_s, acquisition.stack_s)
    longer = replace(acquisition, stack_s=study.long_stack_s or acquisition.stack_s)
    for method in METHODS[1:]:
        surface = fields.surface(method, longer, study.fit_rms)
        area_s = fields.stack_to_match(method, acquisition, study.fit_rms, "area")
        thickness_s = fields.stack_to_match(method, acquisition, study.fit_rms, "length")
        yield _Result(depth_m, method, longer, surface, area_s, thickness_s)


def _title(result: _Result) -> str:
    name = {"D": "Waveform D", "step": "Step", "prbs": "PRBS"}[result.method]
    return (
        f"{name}, {result.acquisition.stack_s:g} s\n"
        f"{result.depth_m:g} m of water, {100 * result.acquisition.relative_error:g} % error"
    )


def _as_json(result: _Result, target: Layer) -> dict[str, Any]:
    surface, thickness_m = result.surface, target.thickness_m or 0
    return {
        "water_depth_m": result.depth_m,
        "method": result.method,
        "stack_s": result.acquisition.stack_s,
        "relative_error": result.acquisition.relative_error,
        "data": surface.count,
        "area": surface.area,
        "fitting_thickness_m": [thickness_m * each for each in surface.thickness],
        "fitting_ohm_m": [target.ohm_m * each for each in surface.resistivity],
        "fitting_ohm_m2": [thickness_m * target.ohm_m * each for each in surface.product],
        "stack_to_match_area_s": result.match_area_s,
        "stack_to_match_thickness_s": result.match_thickness_s,
        "thickness_m": thickness_m * FACTORS,
        "ohm_m": target.ohm_m * FACTORS,
        "rms": surface.rms,
    }


def _print(results: Sequence[_Result], target: Layer, fit_rms: float) -> None:
    def span(factors: tuple[float, float], true: float) -> str:
        low, high = factors
        return f"{'≤' * (low < 0.1001)}{low * true:.4g} to {'≥' * (high > 9.99)}{high * true:.4g}"

    def seconds(value: float) -> str:
        return "-" if math.isnan(value) else f"{value:.0f}"

    print(f"The models that fit to an RMS of {fit_rms:g}. A smaller area is a better resolution.")
    print_table(
        [
            *("Water, m", "Error, %", "Method", "Stack, s", "Thickness, m", "Resistivity, Ω·m"),
            *("Area, decades²", "Stack for D's area, s", "for its thickness, s"),
        ],
        [
            [
                f"{each.depth_m:g}",
                f"{100 * each.acquisition.relative_error:g}",
                each.method,
                f"{each.acquisition.stack_s:g}",
                span(each.surface.thickness, target.thickness_m or 0),
                span(each.surface.resistivity, target.ohm_m),
                f"{each.surface.area:.3g}",
                seconds(each.match_area_s),
                seconds(each.match_thickness_s),
            ]
            for each in results
        ],
    )
