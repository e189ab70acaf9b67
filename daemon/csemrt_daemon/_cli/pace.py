"""The options of the verbs that simulate or play back."""

import math
from typing import Annotated

import typer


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
