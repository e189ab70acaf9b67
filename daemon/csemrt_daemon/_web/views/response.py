"""A channel's amplitude and phase along a line, its noise floor, and each harmonic's range."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from csemrt._core.arrays import Complex, Real
from csemrt._core.records import ChannelStack, Stack
from csemrt._core.utc import iso
from csemrt_daemon._web import figures, words
from csemrt_daemon._web.curves import predict, stored_curves
from csemrt_daemon._web.source import Json, PageData, Query, UnknownNameError

MOST_STACKS = 2000
CLEAR_OF_NOISE = 2.0  # noise alone exceeds twice its RMS in 2 % of stacks
_FLOOR_STACKS = 5
_SUNK_STACKS = 3  # fewer than this in the noise may be a null or a burst, and not the limit

_TITLES = {"raw": "Raw", "cleaned": "MT-cleaned"}
_SIDES = {"approaching": -1, "leaving": 1}
_BOUNDS = {"at": "", "beyond": "over ", "within": "under "}
_OFFSET = "Offset (km): − approaching, + leaving"


def component(stack: Stack, name: str) -> ChannelStack | None:
    """A recorded channel, or a rotated one."""
    return stack.channels.get(name) or stack.rotated.get(name)


def stacks_for(source: PageData, query: Query) -> list[Stack]:
    """The stacks asked for: of a long span, just over the last `MOST_STACKS`."""
    if query.station not in source.settings.by_name:
        raise UnknownNameError(f"{query.station} is not a receiver")
    return source.stacks(query.station, query.start_ns, query.end_ns, MOST_STACKS + 2)


def response(source: PageData, query: Query, stacks: Sequence[Stack] | None = None) -> Json:
    cut = False
    if stacks is None:
        stacks = stacks_for(source, query)
        cut = len(stacks) > MOST_STACKS
        stacks = stacks[-MOST_STACKS:]
    declared = source.stream(query.station).channels
    name = query.channel or declared[0].name
    units = {channel.name: channel.tf_units for channel in declared}
    # A component may be asked for over a span that has none yet.
    running = source.latest.get(query.station)
    units |= {key: each.units for key, each in running.rotated.items()} if running else {}
    units |= {key: each.units for stack in stacks for key, each in stack.rotated.items()}
    if name not in units:
        raise UnknownNameError(f"{query.station} has no channel named {name!r} here")
    pairs = [(stack, each) for stack in stacks if (each := component(stack, name))]
    stacks = [stack for stack, _ in pairs]
    freqs_hz = np.unique([f for stack in stacks for f in stack.freqs_hz.tolist()])
    offset_m = np.array([stack.offset_m for stack in stacks], dtype=float)

    # [raw or cleaned, stack, frequency]. The waveform, and so the frequencies, may change.
    tf = np.full((2, len(stacks), len(freqs_hz)), complex(np.nan, np.nan))
    var = np.full(tf.shape, np.nan)
    for row, (stack, each) in enumerate(pairs):
        columns = np.searchsorted(freqs_hz, stack.freqs_hz)
        tf[0, row, columns], var[0, row, columns] = each.tf, each.var
        if each.cleaned:
            tf[1, row, columns], var[1, row, columns] = each.cleaned.tf, each.cleaned.var
    cleaned = any(each.cleaned for _, each in pairs)
    model = _predicted(source, stacks, name, freqs_hz)
    return {
        "station": query.station,
        "channel": name,
        "units": units[name],
        "line": query.line,
        "truncated": cut,
        "time": [iso(stack.centre_ns) for stack in stacks],
        "offset_m": offset_m,
        "windows": [each.windows for _, each in pairs],
        "outliers": [each.outliers for _, each in pairs],
        "flags": [(*each.flags, *stack.flags) for stack, each in pairs],
        "harmonics": [
            {
                "freq_hz": freq_hz,
                "raw": _curve(tf[0, :, i], var[0, :, i], offset_m),
                "cleaned": _curve(tf[1, :, i], var[1, :, i], offset_m) if cleaned else None,
                "predicted": None if model is None else _polar(model[:, i]),
            }
            for i, freq_hz in enumerate(freqs_hz.tolist())
        ],
    }


def _predicted(
    source: PageData, stacks: list[Stack], channel: str, freqs_hz: Real
) -> Complex | None:
    if not stacks or (curves := stored_curves(source.store)) is None:
        return None
    site = source.settings.sites[stacks[0].station]
    model = np.full((len(stacks), len(freqs_hz)), complex(np.nan, np.nan))
    for freqs, group in groupby(range(len(stacks)), lambda row: stacks[row].freqs_hz.tolist()):
        rows = list(group)
        tf = predict(curves, site, [stacks[row] for row in rows], channel)
        model[np.ix_(rows, np.searchsorted(freqs_hz, freqs))] = tf
    return model if np.isfinite(model).any() else None


def _polar(tf: Complex) -> Json:
    return {"amplitude": np.abs(tf), "phase_deg": np.angle(tf, deg=True)}


def _curve(tf: Complex, var: Real, offset_m: Real) -> Json:
    floor = noise_floor(var)
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = np.abs(tf) / floor
    return {
        "re": tf.real,
        "im": tf.imag,
        "sigma": np.sqrt(var),
        **_polar(tf),
        "noise_floor": floor,
        "range": {
            "approaching": sinking_range(-offset_m[offset_m < 0], snr[offset_m < 0]),
            "leaving": sinking_range(offset_m[offset_m >= 0], snr[offset_m >= 0]),
        },
    }


def noise_floor(var: Real) -> Real:
    """The RMS amplitude that noise alone would give a stack, √(2 var), as a running median."""
    floor = np.sqrt(2 * var)
    known = np.isfinite(floor)
    if known.any():
        padded = np.pad(floor[known], _FLOOR_STACKS // 2, mode="reflect")
        floor[known] = np.median(sliding_window_view(padded, _FLOOR_STACKS), axis=1)
    return floor


def sinking_range(distance_m: Real, snr: Real) -> Json | None:
    """Where the signal stops being clear of the noise.

    This is the distance that best parts the clear stacks from the rest, so that one null or one
    lucky stack does not move it. ``bound`` is ``at``; or ``beyond`` if the signal is still clear at
    the furthest stack; or ``within`` if it is lost even at the nearest.
    """
    known = ~np.isnan(snr)
    if known.sum() < _SUNK_STACKS:
        return None
    order = np.argsort(distance_m[known])
    distance_m, clear = distance_m[known][order], snr[known][order] > CLEAR_OF_NOISE
    split = int(np.argmax(np.r_[0, np.cumsum(np.where(clear, 1, -1))]))
    if split == 0:
        return {"bound": "within", "distance_m": distance_m[0]}
    if len(clear) - split < _SUNK_STACKS:
        return {"bound": "beyond", "distance_m": distance_m[split - 1]}
    return {"bound": "at", "distance_m": distance_m[split - 1 : split + 1].mean()}


def kinds(response: Json) -> list[str]:
    return [kind for kind in _TITLES if any(each[kind] for each in response["harmonics"])]


def curves_panel(response: Json, axis: str | None = None) -> Json:
    """The response's panel: raw left and cleaned right; marks above amplitude above phase."""
    key = f"curves-{response['station']}-{response['channel']}"
    title = f"{response['station']} {response['channel']}: amplitude and phase"
    located = np.isfinite(response["offset_m"])
    if not len(located):
        return figures.notice(key, title, "No stacks in this span yet.")
    if not any(np.isfinite(each["raw"]["amplitude"]).any() for each in response["harmonics"]):
        causes = "; ".join(map(words.plain, sorted(set().union(*response["flags"]))))
        return figures.notice(key, title, f"No stack in this span has an estimate: {causes}.")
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
    return figures.figure(f"{key}-{by_offset}", title, traces, layout, note, height=620)


def _on(column: int, row: int) -> Json:
    """The axes of a cell. Rows are amplitude, phase and marks."""
    number = 1 + 3 * column + row
    return {
        "xaxis": f"x{column + 1}" if column else "x",
        "yaxis": f"y{number}" if number > 1 else "y",
    }


def _axes(column: int, columns: int, units: str, by_offset: bool) -> Json:
    x = _on(column, 0)["xaxis"]
    amplitude = figures.log_axis(f"Amplitude ({units})", domain=[0.37, 0.94], anchor=x, dtick=1)
    phase = figures.axis(
        "Phase (°)", domain=[0, 0.33], anchor=x, range=[-200, 200], dtick=90, tick0=0
    )
    marks = {"domain": [0.945, 1], "anchor": x, "range": [-0.7, 1.7], "visible": False}
    along = figures.axis(_OFFSET) if by_offset else figures.time_axis()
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
    curve, name, colour = harmonic[kind], f"{harmonic['freq_hz']:.4g} Hz", figures.colour(index)
    amplitude, sigma = curve["amplitude"], curve["sigma"]
    clear = amplitude > CLEAR_OF_NOISE * curve["noise_floor"]
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma_deg = np.minimum(np.degrees(sigma / amplitude), 180)
    shared = {"x": x, "name": name, "legendgroup": name, "showlegend": False}
    marker = {
        "color": colour,
        "symbol": figures.symbol(index),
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
    """Break a line where a phase wraps, and where the offset jumps to another pass."""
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
        figures.inert("; ".join(words.plain(f) for f in flags if f not in words.HARMLESS))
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
    line = {"color": figures.colour(index), "width": 1.2, "dash": "dash"}
    upright = {"type": "line", "xref": on["xaxis"], "yref": f"{on['yaxis']} domain", "line": line}
    return [
        upright
        | dict.fromkeys(("x0", "x1"), sign * found["distance_m"] / 1000)
        | {"y0": 0, "y1": 1}
        for side, sign in _SIDES.items()
        if (found := curve["range"][side]) and found["bound"] == "at"
    ]


def _log_limits(response: Json, shown: list[str]) -> list[float] | None:
    """The amplitude axis: from under the noise floor to the strongest stack.

    One dead stack does not move it.
    """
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


def ranges_panel(response: Json) -> Json | None:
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
    return figures.table(key, "Where each harmonic sinks into the noise", header, rows, note)
