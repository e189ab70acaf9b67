"""What panels are made of. A panel has an ``id``, a title, and a figure, a table or only a note.

A figure is plotly's JSON. A colour written as ``--name`` is looked up in the page's theme. Titles,
notes and cells are shown as text; whatever goes into a figure from outside must pass `inert`.
"""

import html
from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.utc import to_ns
from csemrt_daemon._web.source import Json

_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "star", "hexagon")


def figure(
    key: str,
    title: str,
    traces: list[Json],
    layout: Json,
    note: str = "",
    height: int = 320,
    half: bool = False,
) -> Json:
    """A panel with a figure. ``half`` lets two stand side by side on a wide screen."""
    drawing = {"data": traces, "layout": {"height": height, **layout}}
    return {"id": key, "title": title, "note": note, "half": half, "figure": drawing}


def table(
    key: str,
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    note: str = "",
    half: bool = False,
    states: Sequence[str] = (),
) -> Json:
    """A panel with a table. ``states`` are ``good``, ``warning``, ``fault`` or ``waiting``."""
    cells = {"header": header, "rows": list(rows), "states": states}
    return {"id": key, "title": title, "note": note, "half": half, "table": cells}


def notice(key: str, title: str, note: str, half: bool = False) -> Json:
    return {"id": key, "title": title, "note": note, "half": half}


def axis(title: str, **more: object) -> Json:
    return {"title": {"text": inert(title)}, **more}


def log_axis(title: str, **more: object) -> Json:
    return axis(title, type="log", exponentformat="power", **more)


def frequency_axis() -> Json:
    ticks = [step * 10.0**power for power in range(-4, 5) for step in (1, 3)]
    return axis("Frequency (Hz)", type="log", tickvals=ticks, ticktext=[f"{f:g}" for f in ticks])


def time_axis(**more: object) -> Json:
    return axis("Time (UTC)", type="date", **more)


def colour(index: int) -> str:
    """One of seven series colours, which stay apart for the colour-blind (Okabe and Ito)."""
    return f"--series-{index % 7}"


def symbol(index: int) -> str:
    return _SYMBOLS[(index + index // 7) % 7]


def inert(text: str) -> str:
    """Escape text for plotly, which reads tags and templates in any text that it is given."""
    return html.escape(text, quote=False).replace("%{", "% {")


def times(start: str, seconds: Real | Sequence[float]) -> list[str]:
    """Times as text, since plotly would show numbers in the browser's own time zone."""
    start_us = np.datetime64(to_ns(datetime.fromisoformat(start)) // 1000, "us")
    moments = start_us + np.round(np.multiply(seconds, 1e6)).astype("timedelta64[us]")
    return [str(moment) for moment in np.datetime_as_string(moments)]


def clock(time: str | None) -> str:
    """An ISO time, to the second, for a table whose header says UTC."""
    return time[:19].replace("T", " ") if time else "–"
