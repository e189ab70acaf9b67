"""Tables, JSON and progress bars, alike for every verb."""

import cmath
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.table import Table

SurveyPath = Annotated[Path, typer.Argument(metavar="SURVEY.toml", help="The survey file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
CredentialsFile = Annotated[
    Path | None,
    typer.Option("--credentials", metavar="FILE", help="Keys or a login, for a guarded address."),
]


def jsonable(value: Any) -> Any:
    """Turn arrays into lists, and NaN and infinity into None, which JSON can spell."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Print one line of JSON."""
    print(json.dumps(jsonable(value)), flush=True)


def make_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> "Table":
    """Build a table whose cells stay plain text, whatever brackets they hold."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(title=title and Text(title), box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(Text(name), justify="right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    return table


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    from rich.console import Console

    console = Console()
    if not console.is_terminal:
        console.width = 200  # a pipe has no edge to wrap at
    console.print(make_table(header, rows, title))


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar on standard error; call what is yielded with each amount of work done."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bars = Progress(console=Console(stderr=True))
    task = bars.add_task(escape(description), total=total)
    with bars.live:
        bars.live.transient = True  # so that a failure leaves only its own line
        yield lambda amount: bars.advance(task, amount)
        bars.live.transient = total is None
        bars.update(task, completed=total)
    if total is not None and not bars.console.is_terminal:
        bars.console.line()


def polar(value: complex) -> str:
    """Amplitude and phase, as ``1.234e-12  -45.0°``."""
    if cmath.isnan(value):
        return "none"
    return f"{abs(value):.3e} {math.degrees(cmath.phase(value)):6.1f}°"
