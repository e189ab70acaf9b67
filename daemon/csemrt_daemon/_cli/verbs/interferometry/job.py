"""One run of the verb: gets the grid, retrieves the response, and prints and writes it."""

import math
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from csemrt._core.errors import CsemrtError, import_extra
from csemrt._store.reader import StoreReader
from csemrt._survey.load import load_survey
from csemrt.interferometry import Coverage, FieldGrid, Layers, Response, draw, grid_stacks, retrieve
from csemrt_daemon._cli.output import print_json, print_table, progress
from csemrt_drivers.formats._grids import read_grid, write_grid, write_response
from csemrt_drivers.formats._write import new_file

# The paper's figures have four rows, each at twice the spacing of the last.
_ROWS = 4
_FEWEST_DRAWN_NODES = 8


def print_report(
    coverage: Coverage | None,
    response: Response | None,
    layers: Layers | None,
    written: Sequence[Path],
    as_json: bool,
) -> None:
    covered = _describe_coverage(coverage) if coverage else None
    summary = _describe_response(response, layers) if response else None
    warnings = dict(response.warnings) if response else {}
    if as_json:
        files = [str(path) for path in written]
        print_json({"coverage": covered, "response": summary, "warnings": warnings, "files": files})
    else:
        if covered:
            print_table(["coverage", ""], _coverage_rows(covered))
        if summary:
            print_table(["response", ""], _response_rows(summary))
        for path in written:
            print(f"wrote {path}")
    sys.stdout.flush()
    for sentence in warnings.values():
        print(f"warning: {sentence}", file=sys.stderr)


def _describe_coverage(coverage: Coverage) -> dict[str, Any]:
    names = "freq_hz stacks receivers left_out directions height_m covered missing"
    grid = coverage.grid
    return {name: getattr(coverage, name) for name in names.split()} | {
        "step_m": grid and grid.steps_m[0],
        "x_range_m": grid and grid.x_m[[0, -1]],
        "y_range_m": grid and grid.y_m[[0, -1]],
    }


def _coverage_rows(covered: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        (f"stacks at {covered['freq_hz']:g} Hz", str(covered["stacks"])),
        *((f"left out: {reason}", str(count)) for reason, count in covered["left_out"].items()),
        ("receivers with all four components", str(covered["receivers"])),
    ]
    for tow in covered["directions"]:
        gap_m = tow["sampling_m"]
        apart = f"{gap_m:.4g} m apart near the source" if gap_m else "not around zero offset"
        rows.append((f"towed along {tow['azimuth_deg']:.0f}°", f"{tow['stacks']} stacks, {apart}"))
    if covered["height_m"] is not None:
        rows.append(("source's height", f"{covered['height_m']:.1f} m"))
    if covered["covered"] is not None:
        rows.append(("offsets covered", f"{covered['covered']:.1%}"))
    if covered["step_m"]:
        rows.append(("grid step", f"{covered['step_m']:g} m"))
        for axis in "xy":
            rows.append(
                (f"{axis} offsets", "{:.0f} to {:.0f} m".format(*covered[f"{axis}_range_m"]))
            )
    return rows


def _describe_response(response: Response, layers: Layers | None) -> dict[str, Any]:
    k = np.hypot(response.kx[:, None], response.ky)
    trusted = response.taper == 1
    k, r = k[trusted], response.r[0, 0, trusted]
    peak = np.abs(r).argmax()
    misfit = None
    if layers:
        misfit = np.abs(r - layers.reflection(k, response.freq_hz)[0]).max() / abs(r[peak])
    names = ("freq_hz", "conductivity_s_m", "spacing_m", "stabilisation")
    return {
        **{name: getattr(response, name) for name in names},
        "nodes": response.taper.shape,
        "peak": abs(r[peak]),
        "peak_k": k[peak],
        **response.measures,
        "misfit": misfit,
    }


def _response_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        ("frequency", "{freq_hz:g} Hz"),
        ("conductivity below the receivers", "{conductivity_s_m:.5g} S/m"),
        ("spacing", "{spacing_m:g} m, {nodes[0]} x {nodes[1]} nodes"),
        ("stabilisation", "{stabilisation:.1e}"),
        ("peak of |R(TM,TM)|", "{peak:.4g} at {peak_k:.2e} rad/m"),
        ("cross-mode terms", "{cross_mode:.1%} of the pure modes"),
        ("R(TM,TM) at the band's edge", "{band_edge:.1%} of the peak"),
    ]
    if summary["misfit"] is not None:
        rows.append(("worst misfit to the model", "{misfit:.1%} of the peak"))
    return [(label, text.format(**summary)) for label, text in rows]


@dataclass(frozen=True, kw_only=True)
class Job:
    """The options of one ``csemrt interferometry`` run."""

    source: Path
    output: Path
    spacing_m: float | None
    stabilisation: float | None
    conductivity_s_m: float | None
    figure: Path | None
    model: str | None
    freq_hz: float | None
    fields_output: Path | None
    allow_sparse: bool
    as_json: bool

    def run(self) -> None:
        layers = None if self.model is None else parse_layers(self.model)
        with ExitStack() as files:
            # Claimed first, so that a bad name is found before minutes of gridding.
            scratch = {path: files.enter_context(new_file(path, True)) for path in self._outputs()}
            grid, coverage = self._grid()
            response = retrieve(grid, self.spacing_m, self.stabilisation)
            extras = {}
            if coverage:
                response = replace(response, warnings={**coverage.warnings, **response.warnings})
                extras["x_azimuth_deg"] = coverage.directions[0]["azimuth_deg"] or 0.0
            write_response(scratch[self.output], response, **extras)
            if self.fields_output:
                write_grid(scratch[self.fields_output], grid, **extras)
            if self.figure:
                draw(self._rows(grid, response), layers).savefig(scratch[self.figure], dpi=110)
        print_report(coverage, response, layers, list(scratch), self.as_json)

    def _outputs(self) -> list[Path]:
        outputs = [path for path in (self.output, self.fields_output, self.figure) if path]
        if len({path.resolve() for path in (self.source, *outputs)}) <= len(outputs):
            raise CsemrtError("the input and each output must be different files")
        if self.figure:
            import_extra("matplotlib", "plot")
            if self.figure.suffix.lower() not in (".png", ".pdf", ".svg"):
                raise CsemrtError(f"{self.figure}: a figure's name must end in .png, .pdf or .svg")
        return outputs

    def _grid(self) -> tuple[FieldGrid, Coverage | None]:
        if self.source.suffix.lower() != ".toml":
            grid = read_grid(self.source, self.conductivity_s_m)
            wanted_hz = grid.freq_hz if self.freq_hz is None else self.freq_hz
            if not math.isclose(wanted_hz, grid.freq_hz, rel_tol=1e-4):
                raise CsemrtError(f"{self.source} holds {grid.freq_hz:g} Hz, not {wanted_hz:g} Hz")
            return grid, None
        return self._grid_of_survey()

    def _grid_of_survey(self) -> tuple[FieldGrid, Coverage]:
        survey = load_survey(self.source)
        with StoreReader.existing(survey.data_dir) as store, progress("Gridding", 1) as advance:
            coverage = grid_stacks(
                (stack for stack in store.stacks() if stack.station in survey.settings.by_name),
                self.freq_hz,
                self.conductivity_s_m,
                allow_sparse=self.allow_sparse,
                advance=advance,
            )
            if coverage.grid is None:
                print_report(coverage, None, None, [], self.as_json)
                raise CsemrtError("; and ".join(coverage.missing.values()))
        return coverage.grid, coverage

    def _rows(self, grid: FieldGrid, response: Response) -> list[Response]:
        nodes = min(len(response.kx), len(response.ky))
        factors = [2**n for n in range(1, _ROWS) if nodes / 2**n >= _FEWEST_DRAWN_NODES]
        coarser = (retrieve(grid, response.spacing_m * n, self.stabilisation) for n in factors)
        return [response, *coarser]


def parse_layers(text: str) -> Layers:
    """Read ``1:1000,100:100,1``: each layer's Ω·m and metres, then the half-space's Ω·m."""
    *layers, last = (layer.split(":") for layer in text.split(","))
    try:
        pairs = [(float(resistivity), float(thickness)) for resistivity, thickness in layers]
        (half_space,) = map(float, last)
    except ValueError:
        raise CsemrtError(
            f"--model {text}: give each layer below the receivers as ohm-m:metres, and last the "
            "half-space's ohm-m, such as 1:1000,100:100,1"
        ) from None
    return Layers((*(pair[0] for pair in pairs), half_space), tuple(pair[1] for pair in pairs))
