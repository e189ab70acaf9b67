"""One run of the command: get the grid, retrieve the response, write and report."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from csemrt._errors import CsemrtError, import_extra
from csemrt.interferometry import Coverage, FieldGrid, Layers, Response, draw, grid_stacks, retrieve
from csemrt_daemon._cli.output import progress
from csemrt_daemon._interferometry.report import print_report
from csemrt_daemon._store.reader import Store
from csemrt_daemon._survey.load import load_setup
from csemrt_drivers._files.atomic import new_file
from csemrt_drivers._files.grids import read_grid, write_grid, write_response

# The paper's figures have four rows, each at twice the spacing of the last.
_ROWS = 4
_FEWEST_DRAWN_NODES = 8


@dataclass(frozen=True, kw_only=True)
class Job:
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
        setup = load_setup(self.source)
        with Store.existing(setup.data_dir) as store, progress("Gridding", 1) as advance:
            coverage = grid_stacks(
                (stack for stack in store.stacks() if stack.station in setup.settings.by_name),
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
