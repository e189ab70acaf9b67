"""The step and impulse responses."""

import numpy as np

from csemrt_daemon._web import words
from csemrt_daemon._web.panels import parts
from csemrt_daemon._web.query import Json


def responses(answer: Json) -> list[Json]:
    return [_panel(answer, kind) for kind in ("step", "impulse")] if answer["stacks"] else []


def _panel(answer: Json, kind: str) -> Json:
    traces: list[Json] = []
    for age, stack in enumerate(reversed(answer["stacks"])):
        # Time zero has no place on a logarithmic axis.
        t, y, sigma = (np.array(stack[key][1:]) for key in ("times_s", kind, f"{kind}_sigma"))
        name = parts.clock(stack["start"])
        shared = {"x": t, "mode": "lines", "name": name, "legendgroup": name}
        line = {"color": parts.colour(age), "width": 1 if age else 2}
        traces.append(shared | {"y": y, "line": line, "yhoverformat": ".3e"})
        edge = {"line": line | {"width": 1, "dash": "dot"}, "showlegend": False}
        for sign in () if age else (-1, 1):
            traces.append(shared | edge | {"y": y + sign * sigma, "hoverinfo": "skip"})
    latest = answer["stacks"][-1]
    note = f"Dotted: ±σ of the latest stack. The band ends at {latest['bandwidth_hz']:g} Hz."
    if latest["moved_m"] is not None:
        note += f" The antenna moved {latest['moved_m']:.0f} m."
    if latest["flags"]:
        note += f" Take care: {'; '.join(map(words.plain, latest['flags']))}."
    units = answer["units"] + (" per s" if kind == "impulse" else "")
    layout = {
        "xaxis": parts.axis("Time after the switch (s)", type="log", dtick=1),
        "yaxis": parts.axis(units, exponentformat="power"),
    }
    title = f"{answer['station']} {answer['channel']}: {kind} response"
    key = f"{kind}-{answer['station']}-{answer['channel']}"
    return parts.figure(key, title, traces, layout, note, half=True)
