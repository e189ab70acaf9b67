"""What the command prints: the survey's coverage, the response's summary, and the warnings."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csemrt.interferometry import Coverage, Layers, Response
from csemrt_daemon._cli.output import print_json, print_table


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
