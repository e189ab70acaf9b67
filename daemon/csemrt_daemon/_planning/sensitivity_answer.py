"""``csemrt plan sensitivity``"""

from typing import Any

import numpy as np

from csemrt._arrays import Real
from csemrt._planning.model import Model
from csemrt._planning.sensitivity import DOMAINS, AnomalyMap, anomaly_map
from csemrt_daemon._cli.output import print_json, print_table
from csemrt_daemon._planning.inputs import Canvas


def answer(
    model: Model, offsets_m: Real, floor: float, canvas: Canvas | None, as_json: bool
) -> None:
    maps = [anomaly_map(model, domain, offsets_m, floor) for domain in DOMAINS]
    if canvas:
        from csemrt._planning.figures import draw_anomalies

        draw_anomalies(canvas.figure, maps)
        canvas.save()
    if as_json:
        print_json({each.domain: _as_json(each) for each in maps})
        return
    print(f"The field with the target ÷ that without, where farthest from 1 and above {floor:g}.")
    print_table(
        ["Offset, m", "Frequency response", "at, Hz", "Step", "at, s", "Impulse", "at, s"],
        [
            [f"{offset_m:.0f}", *(cell for each in maps for cell in _cells(each, column))]
            for column, offset_m in enumerate(offsets_m)
        ],
    )


def _cells(found: AnomalyMap, column: int) -> tuple[str, str]:
    ratios = found.ratio[:, column]
    if np.isnan(ratios).all():
        return "-", "-"
    row = np.nanargmax(np.abs(np.log(ratios)))
    return f"{ratios[row]:.3g}", f"{found.axis[row]:.3g}"


def _as_json(found: AnomalyMap) -> dict[str, Any]:
    return {
        "freqs_hz" if found.domain == "frequency" else "times_s": found.axis,
        "offsets_m": found.offsets_m,
        "amplitude": found.amplitude,
        "ratio": found.ratio,
    }
