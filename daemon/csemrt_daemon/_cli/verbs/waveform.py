"""``csemrt waveform``: look at, search for and design switch tables."""

import cmath
import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.output import AsJson, print_json, print_table, progress

if TYPE_CHECKING:
    from csemrt.waveforms import SwitchTable

_MOST_ROWS = 60

Period = Annotated[float, typer.Option(metavar="SECONDS", help="The waveform's period.")]
Clock = Annotated[float, typer.Option(metavar="HZ", help="The transmitter's clock rate.")]
MinTime = Annotated[float, typer.Option(metavar="SECONDS", help="The shortest pulse allowed.")]
Gap = Annotated[
    float, typer.Option("--switch-time", metavar="SECONDS", help="Time off at each reversal.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same waveform.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw into a .png, .pdf or .svg file.")
]


class Criterion(StrEnum):
    SUM = "sum"
    WEAKEST = "weakest"


class Method(StrEnum):
    ENUMERATE = "enumerate"
    DYNAMIC = "dynamic"
    STOCHASTIC = "stochastic"


def show(
    waveforms: Annotated[
        list[str],
        typer.Argument(
            metavar="WAVEFORM...",
            help="square, D, cox, prbs3 to prbs15, or a quoted table such as 'H:800 L:800'.",
        ),
    ],
    period: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="By default a table's own, or 4 s for a name."),
    ] = None,
    clock: Annotated[
        float | None, typer.Option(metavar="HZ", help="By default 400 Hz, if the waveform fits.")
    ] = None,
    gap: Gap = 0.0,
    threshold: Annotated[
        float | None,
        typer.Option(help="List harmonics above this fraction of peak current; by default 0.1."),
    ] = None,
    harmonics: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="List these too, however weak.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Print the table, harmonics, symmetry and coverage of one or more waveforms."""
    from csemrt.waveforms import switch_table

    tables = [
        switch_table(
            text, 4.0 if period is None and ":" not in text else period, clock_hz=clock, gap_s=gap
        )
        for text in waveforms
    ]
    named = _weights(harmonics, "--harmonics") if harmonics else {}
    _draw(tables, threshold, plot)
    for table in tables:
        _print(_describe(table, named, threshold), as_json)


def search(
    period: Period,
    maximize: Annotated[
        str, typer.Option(metavar="N[:WEIGHT],...", help="Odd harmonics, such as 3,7 or 3:1,7:2.")
    ],
    clock: Clock = 400.0,
    min_time: MinTime = 0.04,
    gap: Gap = 0.0,
    criterion: Annotated[
        Criterion, typer.Option(help="Maximise the amplitudes' sum, or the weakest of them.")
    ] = Criterion.SUM,
    method: Annotated[
        Method | None, typer.Option(help="By default an exact one, where there is one.")
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Find the best doubly symmetric waveform (Myer, Constable & Key 2011)."""
    from csemrt import waveforms

    weights = _weights(maximize, "--maximize")
    slow = len(weights) > 16 and criterion is Criterion.SUM
    with progress("Searching", 1.0) if slow else nullcontext(lambda _: None) as advance:
        found = waveforms.search(
            period,
            weights,
            clock_hz=clock,
            min_time_s=min_time,
            gap_s=gap,
            criterion=criterion.value,
            method=None if method is None else method.value,
            seed=seed,
            advance=advance,
        )
    count = found.count
    among = "over 1e+300" if count is None else f"{count:,}" if count < 1e12 else f"{count:.2e}"
    headline = (
        f"The best {'of' if found.exact else 'found among'} {among} waveforms besides the square "
        f"wave: {criterion} {found.score:.4f} (method: {found.method})"
    )
    facts = {"score": found.score, "method": found.method, "exact": found.exact, "count": count}
    _print(_describe(found.table, weights) | facts, as_json, headline)
    _draw([found.table], None, plot)


def design(
    period: Period,
    target: Annotated[
        str,
        typer.Option(metavar="N:SHARE,...", help="The wanted spectrum, such as 1:34,2:33,4:33."),
    ],
    clock: Clock = 400.0,
    min_time: MinTime = 0.04,
    gap: Gap = 0.0,
    max_freq: Annotated[
        float, typer.Option(metavar="HZ", help="Other harmonics up to here are wanted at zero.")
    ] = 15.0,
    switches: Annotated[
        int | None, typer.Option(help="Reversals in a period; by default the best number.")
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Shape a zero-mean waveform to a wanted spectrum (Mittet & Schaug-Pettersen 2007)."""
    from csemrt import waveforms

    shares = _weights(target, "--target")
    with progress("Designing", None) if sys.stderr.isatty() else nullcontext():
        found = waveforms.design(
            period,
            shares,
            clock_hz=clock,
            min_time_s=min_time,
            gap_s=gap,
            max_freq_hz=max_freq,
            switches=switches,
            seed=seed,
        )
    headline = f"The best found has {found.switches} switches, and a misfit of {found.misfit:.4f}"
    facts = {"switches": found.switches, "misfit": found.misfit}
    _print(_describe(found.table, shares) | facts, as_json, headline)
    _draw([found.table], None, plot)


def _weights(text: str, option: str) -> dict[int, float]:
    weights: dict[int, float] = {}
    for item in text.replace(",", " ").split():
        number, colon, weight = item.partition(":")
        try:
            harmonic, value = int(number), float(weight.removesuffix("%")) if colon else 1.0
        except ValueError:
            raise CsemrtError(
                f"{option}: {item!r} is neither a harmonic's number nor number:weight, as in 3:50"
            ) from None
        if harmonic in weights:
            raise CsemrtError(f"{option} names harmonic {harmonic} twice")
        weights[harmonic] = value
    return weights


def _usual_threshold(table: "SwitchTable") -> float:
    """The paper's 0.1, or less where the power is spread as thinly as in a long PRBS."""
    if table.harmonics_above(0.2).size:
        return 0.1
    return max(float(f"{abs(table.spectrum(range(1, 1000))).max() / 2:.1g}"), 0.001)


def _describe(
    table: "SwitchTable", named: Iterable[int], threshold: float | None = None
) -> dict[str, Any]:
    threshold = _usual_threshold(table) if threshold is None else threshold
    numbers = sorted({*table.harmonics_above(threshold).tolist(), *named})
    return {
        "name": table.name,
        "table": str(table),
        "period_s": table.period_s,
        "clock_hz": table.clock_hz,
        "segments": [[ticks / table.clock_hz, level] for ticks, level in table.segments],
        "symmetry": table.symmetry,
        "mean": table.mean,
        "duty": table.duty,
        "shortest_s": table.shortest_s,
        "threshold": threshold,
        "coverage_decades": table.coverage(threshold),
        "harmonics": [
            {
                "harmonic": n,
                "freq_hz": n / table.period_s,
                "amplitude": abs(value),
                "phase_deg": math.degrees(cmath.phase(value)),
                "re": value.real,
                "im": value.imag,
            }
            for n, value in zip(numbers, table.spectrum(numbers).tolist(), strict=True)
        ],
    }


def _print(facts: dict[str, Any], as_json: bool, headline: str | None = None) -> None:
    if as_json:
        print_json(facts)
        return
    if headline:
        print(headline)
    print(
        "{title}: period {period_s:g} s, clock {clock_hz:g} Hz\n{table}\n"
        "Symmetry: {symmetry}. Mean: {mean:.4g}. Duty: {duty:.1%}. "
        "Shortest pulse: {shortest_s:g} s.\n"
        "Coverage: {coverage_decades:.2f} decades above {threshold:g} of peak current.".format(
            title=f"Waveform {facts['name']}" if facts["name"] else "Switch table", **facts
        )
    )
    rows = [
        (h["harmonic"], f"{h['freq_hz']:.6g}", f"{h['amplitude']:.4f}", f"{h['phase_deg']:z.1f}")
        for h in facts["harmonics"]
    ]
    print_table(["Harmonic", "Frequency (Hz)", "Amplitude", "Phase (°)"], rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        print(f"and {len(rows) - _MOST_ROWS} more, which --json lists")


def _draw(tables: Sequence["SwitchTable"], threshold: float | None, path: Path | None) -> None:
    from csemrt.waveforms import plot

    if path is None:
        return
    figure = plot(tables, threshold or min(map(_usual_threshold, tables)))
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise CsemrtError(f"--plot {path}: end the file's name in .png, .pdf or .svg")
    figure.savefig(path, dpi=150)


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Show, search for and design waveforms.")
    for command in (show, search, design):
        group.command()(command)
    app.add_typer(group, name="waveform")
