"""``csemrt interferometry``: the subsurface's reflection response, from a survey or a grid."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from csemrt_daemon._cli.output import AsJson


class _Command(TyperCommand):
    """Lets ``--plot`` stand alone or take a file, which Typer cannot declare."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        alone = (
            arg == "--plot" and (after.startswith("-") or after.endswith((".npz", ".toml")))
            for arg, after in zip(args, [*args[1:], "-"], strict=False)
        )
        args = ["--plot=" if bare else arg for arg, bare in zip(args, alone, strict=True)]
        return super().parse_args(ctx, args)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def interferometry(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SURVEY.toml|FIELDS.npz", help="A survey with stacks, or a grid of fields."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.npz", help="Where to write the response.")
    ],
    spacing: Annotated[
        float | None, _option("METRES", "Thin to this. Default: up to a quarter of a skin depth.")
    ] = None,
    stabilisation: Annotated[
        float | None,
        _option("FRACTION", "Of the strongest downgoing field. Default: from the data."),
    ] = None,
    conductivity: Annotated[
        float | None,
        _option("S/M", "Just below the receivers. Default: the grid's, or from the near field."),
    ] = None,
    plot: Annotated[
        str | None, _option("[FILE]", "Draw into a .png, .pdf or .svg file. Default: OUT.png.")
    ] = None,
    model: Annotated[
        str | None,
        _option("LAYERS", "Compare with layers, as ohm-m:metres, such as 1:1000,100:100,1."),
    ] = None,
    frequency: Annotated[
        float | None, _option("HZ", "The survey's frequency to use. Default: the lowest.")
    ] = None,
    save_fields: Annotated[
        Path | None, _option("FIELDS.npz", "Also write the survey's gridded fields.")
    ] = None,
    allow_sparse: Annotated[
        bool, typer.Option("--allow-sparse", help="Go on though the near field is not resolved.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Retrieve the reflection response, free of the airwave and the direct field."""
    from csemrt_daemon._cli.verbs.interferometry.job import Job

    Job(
        source=source,
        output=output,
        spacing_m=spacing,
        stabilisation=stabilisation,
        conductivity_s_m=conductivity,
        figure=None if plot is None else Path(plot) if plot else output.with_suffix(".png"),
        model=model,
        freq_hz=frequency,
        fields_output=save_fields,
        allow_sparse=allow_sparse,
        as_json=as_json,
    ).run()


def register(app: typer.Typer) -> None:
    app.command(cls=_Command)(interferometry)
