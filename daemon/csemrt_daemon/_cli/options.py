"""The options that several verbs share, and the example survey files."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from csemrt import CsemrtError

TEMPLATE = Path(__file__).with_name("template.toml")
DEMO = Path(__file__).with_name("demo.toml")


def time_ns(option: str, text: str, order: str | None = None) -> int:
    """A time in any common spelling, UTC unless it names a zone."""
    from csemrt._tables.times import AmbiguousDateError, DateOrder, parse_time

    try:
        return parse_time(text, DateOrder(order) if order else None)
    except AmbiguousDateError as error:
        raise CsemrtError(f"{option} {text!r} {error}: write it as 2026-03-01T06:00:00Z") from None
    except ValueError as error:
        raise CsemrtError(f"{option} {text!r} {error}") from None


def warn(message: str) -> None:
    print(f"csemrt: warning: {message}", file=sys.stderr)


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number")
    return value


Minutes = Annotated[
    float | None,
    typer.Option(min=0, callback=finite, help="Stop after so many minutes of data."),
]
Speed = Annotated[
    float,
    typer.Option(min=0, callback=finite, help="Times real time; 0 is as fast as it can go."),
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same noise.")]
