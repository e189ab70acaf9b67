"""Amplitude and phase along the line, and the range of each harmonic."""

from typing import Any

import numpy as np

from csemrt_daemon._web import words
from csemrt_daemon._web.data.response import CLEAR_OF_NOISE
from csemrt_daemon._web.panels import parts
from csemrt_daemon._web.query import Json

_TITLES = {"raw": "Raw", "cleaned": "MT-cleaned"}
_SIDES = {"approaching": -1, "leaving": 1}
_BOUNDS = {"at": "", "beyond": "over ", "within": "under "}
_OFFSET = "Offset (km): − approaching, + leaving"


def kinds(response: Json) -> list[str]:
    return [kind for kind in _TITLES if any(each[kind] for each in response["harmonics"])]


def curves(response: Json, axis: str | None = None) -> Json:
    """Raw on the left and cleaned on the right; marks above amplitude above phase."""
    key = f"curves-{response['station']}-{response['channel']}"
    title = f"{response['station']} {response['channel']}: amplitude and phase"
    located = np.isfinite(response["offset_m"])
    if not len(located):
        return parts.notice(key, title, "No stacks in this span yet.")
    if not any(np.isfinite(each["raw"]["amplitude"]).any() for each in response["harmonics"]):
        causes = "; ".join(map(words.plain, sorted(set().union(*response["flags"]))))
        return parts.notice(key, title, f"No stack in this span has an estimate: {causes}.")
    by_offset = axis != "time" and bool(located.any())
    x = response["offset_m"] / 1000 if by_offset else response["time"]
    shown = kinds(response)
    traces: list[Json] = []
    layout: Json = {"annotations": [], "shapes": [], "uirevision": f"{by_offset} {shown}"}
    for column, kind in enumerate(shown):
        layout |= _axes(column, len(shown), response["units"], by_offset)
        if len(shown) > 1:
            layout["annotations"].append(_heading(column, kind))
        traces += _marks(response, x, column)
        for index, harmonic in enumerate(response["harmonics"]):
            traces += _harmonic(harmonic, kind, index, x, column)
            if by_offset:
                layout["shapes"] += _range_lines(harmonic[kind], index, column)
    if limits := _log_limits(response, shown):
        layout["yaxis"]["range"] = limits
    note = "Bars are ±σ. Dotted: the noise floor. Pale: lost in the noise."
    if by_offset:
        note += " Upright dashes: where a harmonic sinks."
        if not located.all():
            note += f" Stacks with no navigation ({(~located).sum()}) show only against time."
    if response["truncated"]:
        note += f" Only the last {len(located)} stacks of this span are shown."
    return parts.figure(f"{key}-{by_offset}", title, traces, layout, note, height=620)


def _on(column: int, row: int) -> Json:
    """The axes of a cell. Rows are amplitude, phase and marks."""
    number = 1 + 3 * column + row
    return {
        "xaxis": f"x{column + 1}" if column else "x",
        "yaxis": f"y{number}" if number > 1 else "y",
    }


def _axes(column: int, columns: int, units: str, by_offset: bool) -> Json:
    x = _on(column, 0)["xaxis"]
    amplitude = parts.log_axis(f"Amplitude ({units})", domain=[0.37, 0.94], anchor=x, dtick=1)
    phase = parts.axis(
        "Phase (°)", domain=[0, 0.33], anchor=x, range=[-200, 200], dtick=90, tick0=0
    )
    marks = {"domain": [0.945, 1], "anchor": x, "range": [-0.7, 1.7], "visible": False}
    along = parts.axis(_OFFSET) if by_offset else parts.time_axis()
    width = 1 if columns == 1 else 0.49
    along |= {"anchor": _on(column, 1)["yaxis"], "domain": [0.51, 1] if column else [0, width]}
    if not column:
        return {"xaxis": along, "yaxis": amplitude, "yaxis2": phase, "yaxis3": marks}
    bare = {"title": None, "showticklabels": False}
    return {
        "xaxis2": along | {"matches": "x"},
        "yaxis4": amplitude | bare | {"matches": "y"},
        "yaxis5": phase | bare | {"matches": "y2"},
        "yaxis6": marks,
    }


def _heading(column: int, kind: str) -> Json:
    where = {"xref": f"{_on(column, 0)['xaxis']} domain", "yref": "paper", "x": 0.5, "y": 1}
    return where | {"text": f"<b>{_TITLES[kind]}</b>", "yanchor": "bottom", "showarrow": False}


def _harmonic(harmonic: Json, kind: str, index: int, x: Any, column: int) -> list[Json]:
    curve, name, colour = harmonic[kind], f"{harmonic['freq_hz']:.4g} Hz", parts.colour(index)
    amplitude, sigma = curve["amplitude"], curve["sigma"]
    clear = amplitude > CLEAR_OF_NOISE * curve["noise_floor"]
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma_deg = np.minimum(np.degrees(sigma / amplitude), 180)
    shared = {"x": x, "name": name, "legendgroup": name, "showlegend": False}
    marker = {
        "color": colour,
        "symbol": parts.symbol(index),
        "size": 7 if len(amplitude) < 80 else 5,
    }
    points = shared | {"mode": "markers", "marker": marker}
    bars = {"color": colour, "thickness": 1, "width": 0}
    # A bar that reached zero would have no end on a log axis.
    below = np.minimum(sigma, 0.9 * amplitude)
    traces: list[Json] = []
    for at, opacity in ((clear, 1), (~clear & np.isfinite(amplitude), 0.3)):
        upper = {
            "y": amplitude[at],
            "error_y": bars | {"array": sigma[at], "arrayminus": below[at]},
            "yhoverformat": ".3e",
        }
        lower = {"y": curve["phase_deg"][at], "yhoverformat": ".1f"}
        if opacity == 1:
            lower["error_y"] = bars | {"array": sigma_deg[at]}
        if at.any():
            upper["showlegend"] = not column and not traces
            some = points | {"x": np.compress(at, x), "opacity": opacity}
            traces += [some | _on(column, 0) | upper, some | _on(column, 1) | lower]
    lines = shared | {"mode": "lines", "hoverinfo": "skip"}
    floor = {"y": curve["noise_floor"], "line": {"color": colour, "width": 1.3, "dash": "dot"}}
    traces.append(lines | _on(column, 0) | _broken(x, floor, None))
    if model := harmonic["predicted"]:
        lines |= {"line": {"color": "--ink", "width": 1}, "name": "model", "legendgroup": "model"}
        first = {"showlegend": not column and not index, "legendrank": 2000}
        traces.append(lines | _on(column, 0) | first | _broken(x, {"y": model["amplitude"]}, None))
        traces.append(lines | _on(column, 1) | _broken(x, {"y": model["phase_deg"]}, 180))
    return traces


def _broken(x: Any, line: Json, wrap: float | None) -> Json:
    """Lift the pen where a phase wraps, and where the offset leaps to another pass."""
    y = line["y"]
    leaps = np.abs(np.diff(y)) > (wrap or np.inf)
    if isinstance(x, np.ndarray) and np.isfinite(steps := np.abs(np.diff(x))).any():
        leaps |= steps > max(0.5, 10 * np.nanmedian(steps))
    at = np.flatnonzero(leaps) + 1
    return line | {"x": np.insert(x, at, np.take(x, at)), "y": np.insert(y, at, np.nan)}


def _marks(response: Json, x: Any, column: int) -> list[Json]:
    """A row for the stacks that lost periods to transients, and one for the flagged."""
    transients = [
        f"transient in period {', '.join(map(str, periods))}" if periods else ""
        for periods in response["outliers"]
    ]
    flags = [
        parts.inert("; ".join(words.plain(f) for f in flags if f not in words.HARMLESS))
        for flags in response["flags"]
    ]
    rows = (
        ("outliers removed", transients, {"symbol": "line-ns-open", "color": "--muted"}),
        ("flagged", flags, {"symbol": "x-thin-open", "color": "--fault-ink"}),
    )
    return [
        _on(column, 2)
        | {
            "x": np.compress([bool(text) for text in texts], x),
            "y": [height for text in texts if text],
            "hovertext": [text for text in texts if text],
            "hoverinfo": "x+text",
            "mode": "markers",
            "marker": marker | {"size": 7, "line": {"width": 1.6}},
            "name": name,
            "legendgroup": name,
            "legendrank": 3000,
            "showlegend": not column,
        }
        for height, (name, texts, marker) in enumerate(rows)
        if any(texts)
    ]


def _range_lines(curve: Json, index: int, column: int) -> list[Json]:
    on = _on(column, 0)
    line = {"color": parts.colour(index), "width": 1.2, "dash": "dash"}
    upright = {"type": "line", "xref": on["xaxis"], "yref": f"{on['yaxis']} domain", "line": line}
    return [
        upright
        | dict.fromkeys(("x0", "x1"), sign * found["distance_m"] / 1000)
        | {"y0": 0, "y1": 1}
        for side, sign in _SIDES.items()
        if (found := curve["range"][side]) and found["bound"] == "at"
    ]


def _log_limits(response: Json, shown: list[str]) -> list[float] | None:
    """From a little under the noise floor to the strongest stack, whatever one dead stack says."""
    each = [harmonic[kind] for harmonic in response["harmonics"] for kind in shown]
    amplitude = np.concatenate([curve["amplitude"] for curve in each])
    floor = np.concatenate([curve["noise_floor"] for curve in each])
    amplitude, floor = amplitude[amplitude > 0], floor[floor > 0]
    if not (len(amplitude) and len(floor)):
        return None
    top = np.log10(max(amplitude.max(), floor.min())) + 0.3
    return [min(max(np.log10(floor.min()) - 0.7, top - 10), top - 2), top]


def spell_range(found: Json | None) -> str:
    return _BOUNDS[found["bound"]] + words.kilometres(found["distance_m"]) if found else "–"


def typical_floor(curve: Json) -> float | None:
    known = curve["noise_floor"][np.isfinite(curve["noise_floor"])]
    return float(np.median(known)) if len(known) else None


def ranges(response: Json) -> Json | None:
    """How far each harmonic is seen, and its noise floor."""
    if not (shown := kinds(response)):
        return None
    located = np.isfinite(response["offset_m"]).any()
    sides = list(_SIDES) if located else []
    header = ["Harmonic"]
    for kind in shown:
        lead = f"{kind.title()}: " if len(shown) > 1 else "Range: "
        header += [lead + side for side in sides]
    header += [
        f"{kind.title() if len(shown) > 1 else 'Noise'} floor ({response['units']})"
        for kind in shown
    ]
    rows = [
        [
            f"{harmonic['freq_hz']:.4g} Hz",
            *(spell_range(harmonic[kind]["range"][side]) for kind in shown for side in sides),
            *(words.number(typical_floor(harmonic[kind]), ".1e") for kind in shown),
        ]
        for harmonic in response["harmonics"]
    ]
    note = (
        f"A harmonic has sunk where it stays under {CLEAR_OF_NOISE:g} times the noise floor. "
        "“Over” means that it was still clear at that distance."
        if located
        else "Ranges need navigation."
    )
    key = f"ranges-{response['station']}-{response['channel']}"
    return parts.table(key, "Where each harmonic sinks into the noise", header, rows, note)
