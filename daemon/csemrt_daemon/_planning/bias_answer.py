"""``csemrt plan bias``"""

import numpy as np

from csemrt._arrays import Real
from csemrt._planning.bias import towing_bias
from csemrt._planning.model import Model
from csemrt_daemon._cli.output import print_json, print_table, progress
from csemrt_daemon._planning.inputs import Canvas


def answer(
    model: Model,
    stacks_s: Real,
    ranges_m: Real,
    freqs_hz: Real,
    speed_m_s: float,
    canvas: Canvas | None,
    as_json: bool,
) -> None:
    rows = [
        {
            "stack_s": stack_s,
            "range_m": ranges_m[column],
            "freq_hz": freqs_hz[row],
            "amplitude_percent": 100 * (abs(bias) - 1),
            "phase_deg": np.angle(bias, deg=True),
        }
        for stack_s in stacks_s
        for (column, row), bias in np.ndenumerate(
            towing_bias(model, stack_s * speed_m_s, freqs_hz, ranges_m).T
        )
    ]
    if canvas:
        _draw(canvas, model, stacks_s, ranges_m, freqs_hz, speed_m_s)
    if as_json:
        print_json(rows)
        return
    formats = ("g", "g", "g", "+.2f", "+.2f")
    print_table(
        ["Stack, s", "Range, m", "Hz", "Amplitude bias, %", "Phase bias, °"],
        [list(map(_cell, row.values(), formats)) for row in rows],
        f"A plain mean against the centre's value, at {speed_m_s:g} m/s",
    )
    if any(np.isnan(row["phase_deg"]) for row in rows):
        print("Where there is no figure, the field is far too weak to measure or to model.")


def _cell(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, style)


def _draw(
    canvas: Canvas, model: Model, stacks_s: Real, ranges_m: Real, freqs_hz: Real, speed_m_s: float
) -> None:
    """Map the area of Myer's figure, widened to take in what was asked for."""
    from csemrt._planning.figures import draw_bias

    clear_m = model.transmitter.length_m + stacks_s.max() * speed_m_s
    nearest_m = min(ranges_m.min(), max(500.0, clear_m))
    ranges_m = np.geomspace(nearest_m, max(ranges_m.max(), 5 * nearest_m), 21)
    freqs_hz = np.geomspace(min(freqs_hz.min(), 0.1), max(freqs_hz.max(), 10.0), 16)
    maps = {}
    with progress("Mapping the bias", len(stacks_s)) as advance:
        for stack_s in stacks_s:
            maps[stack_s] = towing_bias(model, stack_s * speed_m_s, freqs_hz, ranges_m)
            advance(1)
    draw_bias(canvas.figure, freqs_hz, ranges_m, maps)
    canvas.save()
