"""``csemrt plan curves``"""

from contextlib import closing

import numpy as np

from csemrt import CsemrtError
from csemrt._arrays import Real
from csemrt._planning.curves import Curves
from csemrt._planning.model import Model
from csemrt._wire.stacks import stack_from_message
from csemrt_daemon._cli.output import print_json, print_table
from csemrt_daemon._planning.inputs import Canvas
from csemrt_daemon._planning.overlay import as_state
from csemrt_daemon._reprocess import current_settings
from csemrt_daemon._store.reader import Store
from csemrt_daemon._store.results import ResultsWriter
from csemrt_daemon._survey.load import Setup

_STACKS = 10  # of each receiver, to learn how high the antenna flies


def answer(
    setup: Setup,
    model: Model,
    own_depth: bool,
    offsets_m: Real,
    canvas: Canvas | None,
    as_json: bool,
) -> None:
    with Store(setup.data_dir) as store:
        model = _as_towed(model, own_depth, setup, store)
        regimes = current_settings(setup, store).regimes
    freqs_hz = np.unique([k / regime.period_s for regime in regimes for k in regime.harmonics])
    curves = Curves.of(model, freqs_hz)
    if not np.isfinite(curves.radial).all():
        raise CsemrtError("the model's fields cannot be computed at this survey's frequencies")
    keep(setup, curves)
    if canvas:
        from csemrt._planning.figures import draw_curves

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
    print(f"The page of {setup.survey.survey.name} now draws this model over each navigated stack.")


def keep(setup: Setup, curves: Curves | None) -> None:
    with closing(ResultsWriter(setup.data_dir)) as writer:
        writer.write([as_state(curves)])


def _as_towed(model: Model, own_depth: bool, setup: Setup, store: Store) -> Model:
    """Give the model the survey's antenna, at the height that navigation last showed."""
    receivers = setup.survey.receivers
    depths_m = [each.position.depth_m for each in receivers if each.position]
    if depths_m and not own_depth:
        model = model.in_water(max(float(np.median(depths_m)), 1.0))
    messages = (m for each in receivers for m in store.last_stack_messages(each.station, _STACKS))
    heights_m = [
        stack.pose.depth_m - stack.source.pose.depth_m
        for stack in map(stack_from_message, messages)
        if stack.pose and stack.source.pose
    ]
    model = model.with_antenna(length_m=setup.survey.transmitter.length_m)
    if not heights_m:
        return model
    altitude_m = model.receiver.altitude_m + float(np.median(heights_m))
    return model.with_antenna(altitude_m=float(np.clip(altitude_m, 0, model.sea.depth_m)))
