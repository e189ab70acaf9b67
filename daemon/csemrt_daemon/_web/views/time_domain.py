"""A channel's latest step and impulse responses."""

import numpy as np

from csemrt._core.utc import iso
from csemrt_daemon._web import words
from csemrt_daemon._web.figures import axis, clock, colour, figure
from csemrt_daemon._web.source import Json, PageData, Query, UnknownNameError

_SHOWN, _SEARCHED = 3, 12
_TRACES = ("step", "step_sigma", "impulse", "impulse_sigma")


def time_domain(source: PageData, query: Query) -> Json:
    """The last few stacks in the span that have an estimate, oldest first."""
    if query.station not in source.settings.by_name:
        raise UnknownNameError(f"{query.station} is not a receiver")
    channel = source.channel(query.station, query.channel)
    stacks: list[Json] = []
    span = query.start_ns, query.end_ns
    for start_ns, _ in reversed(source.store.stack_revisions(query.station, *span, _SEARCHED)):
        response = (source.store.stack_message(query.station, start_ns) or {}).get("response")
        found = response and response["channels"].get(channel.name)
        if response and found and found["windows"] and len(stacks) < _SHOWN:
            stacks.append(
                {
                    "start": iso(start_ns),
                    **{key: response[key] for key in ("times_s", "bandwidth_hz", "moved_m")},
                    **{key: found[key] for key in _TRACES},
                    "flags": list(dict.fromkeys([*found["flags"], *response["flags"]])),
                }
            )
    names = {"station": query.station, "channel": channel.name}
    return names | {"units": channel.tf_units, "stacks": stacks[::-1]}


def time_domain_panels(answer: Json) -> list[Json]:
    return [_panel(answer, kind) for kind in ("step", "impulse")] if answer["stacks"] else []


def _panel(answer: Json, kind: str) -> Json:
    traces: list[Json] = []
    for age, stack in enumerate(reversed(answer["stacks"])):
        # Time zero has no place on a logarithmic axis.
        t, y, sigma = (np.array(stack[key][1:]) for key in ("times_s", kind, f"{kind}_sigma"))
        name = clock(stack["start"])
        shared = {"x": t, "mode": "lines", "name": name, "legendgroup": name}
        line = {"color": colour(age), "width": 1 if age else 2}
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
        "xaxis": axis("Time after the switch (s)", type="log", dtick=1),
        "yaxis": axis(units, exponentformat="power"),
    }
    title = f"{answer['station']} {answer['channel']}: {kind} response"
    key = f"{kind}-{answer['station']}-{answer['channel']}"
    return figure(key, title, traces, layout, note, half=True)
