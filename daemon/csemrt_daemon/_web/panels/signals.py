"""The live trace, the noise spectrum and the spectrogram."""

import numpy as np

from csemrt_daemon._web.panels import parts
from csemrt_daemon._web.query import Json


def trace(answer: Json, title: str = "Latest samples") -> Json:
    key = f"trace-{answer['station']}-{answer['channel']}"
    if not answer["start"]:
        return parts.notice(key, title, "No samples yet.")
    x = parts.times(answer["start"], answer["time_s"])
    line = {"x": x, "y": answer["values"], "mode": "lines", "hoverinfo": "x+y"}
    layout = {
        "xaxis": parts.time_axis(range=[x[0], x[-1]]),
        "yaxis": parts.axis(f"{answer['channel']} ({answer['units']})", exponentformat="power"),
        "shapes": [_shade(answer, span) for span in answer["rejected"]],
        "showlegend": False,
    }
    note = f"{answer['rate_hz']:g} samples a second, to {parts.clock(x[-1])} UTC."
    if answer["rejected"]:
        reasons = sorted({span["reason"].replace("_", " ") for span in answer["rejected"]})
        note += f" Shaded windows were left out of the stack: {', '.join(reasons)}."
    drawn = [line | {"line": {"color": parts.colour(0), "width": 1}}]
    return parts.figure(key, title, drawn, layout, note, height=250)


def _shade(answer: Json, span: Json) -> Json:
    first_s, last_s = answer["time_s"][0], answer["time_s"][-1]
    start_s, end_s = max(span["start_s"], first_s), min(span["end_s"], last_s)
    x0, x1 = parts.times(answer["start"], [start_s, end_s])
    # A label in the middle of a narrow span at either end would be cut off by the frame.
    middle = (start_s + end_s) / 2
    early, late = (abs(middle - edge) < 0.04 * (last_s - first_s) for edge in (first_s, last_s))
    side = "left" if early else "right" if late else "center"
    return {
        "type": "rect",
        "x0": x0,
        "x1": x1,
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "fillcolor": "--shade",
        "line": {"width": 0},
        "layer": "below",
        "label": {
            "text": parts.inert(span["reason"].replace("_", " ")),
            "textposition": f"top {side}",
            "font": {"size": 10},
        },
    }


def spectrum(answer: Json, note: str = "", half: bool = True) -> Json:
    key, title = f"spectrum-{answer['station']}-{answer['channel']}", "Noise spectrum"
    styles: dict[str, Json] = {
        "recorded": {
            "name": "as recorded",
            "mode": "lines",
            "line": {"color": parts.colour(0), "width": 1},
        },
        "noise": {
            "name": "noise, with the signal removed",
            "mode": "lines+markers",
            "line": {"color": parts.colour(1)},
        },
    }
    traces = [
        style | {"x": found["freqs_hz"], "y": found["asd"], "yhoverformat": ".2e"}
        for kind, style in styles.items()
        if (found := answer.get(kind))
    ]
    if not traces:
        return parts.notice(key, title, "Not enough samples yet.", half)
    layout = {
        "xaxis": parts.frequency_axis(),
        "yaxis": parts.log_axis(f"Density ({answer['units']})", dtick=1),
        "showlegend": True,
    }
    return parts.figure(key, title, traces, layout, note, height=340, half=half)


def spectrogram(answer: Json) -> Json:
    key, title = f"spectrogram-{answer['station']}-{answer['channel']}", "Spectrogram"
    found = answer["spectrogram"]
    if not found or not (found["asd"] > 0).any():
        note = "The channel is flat." if found else "Not enough samples yet."
        return parts.notice(key, title, note, half=True)
    level = np.log10(np.where(found["asd"] > 0, found["asd"], np.nan)).T.round(2)
    low, high = np.nanpercentile(level, [2, 99.8])
    bar = {"title": {"text": f"log₁₀ {answer['units']}", "side": "right"}, "thickness": 12}
    image = {
        "type": "heatmap",
        "x": found["time"],
        "y": found["freqs_hz"],
        "z": level,
        "colorscale": "Cividis",
        "zmin": low,
        "zmax": high,
        "colorbar": bar,
        "hoverinfo": "x+y+z",
    }
    layout = {
        "xaxis": parts.time_axis(),
        "yaxis": parts.frequency_axis(),
    }
    return parts.figure(key, title, [image], layout, height=340, half=True)
