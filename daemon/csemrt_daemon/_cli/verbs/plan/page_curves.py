"""``csemrt plan curves``: a model's curves for the page."""

import numpy as np

from csemrt import CsemrtError
from csemrt._core.arrays import Real
from csemrt._processing.stored import as_stored
from csemrt._store.reader import StoreReader
from csemrt._store.results import ResultsWriter
from csemrt._survey.load import Survey
from csemrt._wire.stacks import stack_from_message
from csemrt.planning._forward import Curves
from csemrt.planning._model import Model
from csemrt_daemon._cli.output import print_json, print_table
from csemrt_daemon._cli.verbs.plan.inputs import FigureFile
from csemrt_daemon._web.curves import as_state

_STACKS = 10  # of each receiver, to find how high the antenna flies


def answer_curves(
    survey: Survey,
    model: Model,
    own_depth: bool,
    offsets_m: Real,
    canvas: FigureFile | None,
    as_json: bool,
) -> None:
    with StoreReader(survey.data_dir) as store:
        model = _as_towed(model, own_depth, survey, store)
        epochs = as_stored(survey, store).settings.epochs
    freqs_hz = np.unique([k / epoch.period_s for epoch in epochs for k in epoch.harmonics])
    curves = Curves.of(model, freqs_hz)
    if not np.isfinite(curves.radial).all():
        raise CsemrtError("the model's fields cannot be computed at this survey's frequencies")
    keep(survey, curves)
    if canvas:
        from csemrt.planning._figures import draw_curves

        draw_curves(canvas.figure, curves, offsets_m[-1])
        canvas.save()
    inline = curves.fields(freqs_hz, offsets_m, 0 * offsets_m)[..., 0]
    rows = [
        {"freq_hz": f, "offset_m": x, "amplitude": abs(tf), "phase_deg": np.angle(tf, deg=True)}
        for f, values in zip(freqs_hz, inline.T, strict=True)
        for x, tf in zip(offsets_m, values, strict=True)
    ]
    if as_json:
        print_json(rows)
        return
    print(
        f"Inline electric field in {model.sea.depth_m:g} m of water, from a "
        f"{model.transmitter.length_m:g} m antenna {model.transmitter.altitude_m:.0f} m up."
    )
    print_table(
        ["Hz", "Offset, m", "Amplitude, V/(A·m²)", "Phase, °"],
        [list(map(format, row.values(), (".4g", ".0f", ".3e", ".1f"))) for row in rows],
    )
    print(f"The page of {survey.file.survey.name} now draws this model over each navigated stack.")


def keep(survey: Survey, curves: Curves | None) -> None:
    with ResultsWriter(survey.data_dir) as writer:
        writer.write([as_state(curves)])


def _as_towed(model: Model, own_depth: bool, survey: Survey, store: StoreReader) -> Model:
    """Give the model the survey's antenna, at the height that navigation last showed."""
    receivers = survey.file.receivers
    depths_m = [each.position.depth_m for each in receivers if each.position]
    if depths_m and not own_depth:
        model = model.in_water(max(float(np.median(depths_m)), 1.0))
    messages = (m for each in receivers for m in store.last_stack_messages(each.station, _STACKS))
    heights_m = [
        stack.pose.depth_m - stack.source.pose.depth_m
        for stack in map(stack_from_message, messages)
        if stack.pose and stack.source.pose
    ]
    model = model.with_antenna(length_m=survey.file.transmitter.length_m)
    if not heights_m:
        return model
    altitude_m = model.receiver.altitude_m + float(np.median(heights_m))
    return model.with_antenna(altitude_m=float(np.clip(altitude_m, 0, model.sea.depth_m)))
