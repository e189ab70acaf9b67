"""From a survey's stacks to a grid of fields, or to the reasons why there is none."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import Stack
from csemrt.interferometry import _diagnose
from csemrt.interferometry._grid import MU_0, FieldGrid, require_positive, skin_depth_m
from csemrt.interferometry._scatter import covered_box, sampling_m
from csemrt.interferometry._soundings import (
    NO_ELECTRIC,
    NO_MAGNETIC,
    SPREAD_DEG,
    SoundingCollector,
    Soundings,
    TowDirection,
    find_directions,
    in_frame,
    resolve_sources,
)
from csemrt.interferometry._steps import nyquist_fraction, polar_spectra, wavenumbers

# Nodes on each side of zero offset: the fewest that make a grid, and the most that are kept.
MIN_HALF_NODES, MAX_HALF_NODES = 4, 1024
# Away from the antenna the field is smooth, and a node may be this fraction of its distance, but
# at most this fraction of a skin depth, from the nearest stack.
_HOLE_PER_DISTANCE, _HOLE_PER_SKIN_DEPTH = 0.15, 0.4
# Scatter near the source, in height (as a fraction) and in dip, that is worth a warning.
_HEIGHT_SCATTER, _DIP_SCATTER_DEG = 0.005, 0.5

_NEEDS = {
    NO_ELECTRIC: "Ex and Ey need two working horizontal electric channels",
    NO_MAGNETIC: "Hx and Hy need two working horizontal magnetic channels (Bx and By)",
}


def estimate_conductivity(grid: FieldGrid) -> float:
    """Solve E_r / H_φ = Γ / σ where the wavenumber is too high for anything to come back up.

    That band is where H has fallen to between 8 and 37 % of its peak, so the estimate holds for
    about half the source's height below the receivers. The grid's own conductivity is not used.
    """
    near = _near_field(grid)
    e_r, _, _, h_phi = np.stack([polar_spectra(near, source) for source in range(2)], axis=1)
    kx, ky = wavenumbers(near)
    strength = np.linalg.norm(h_phi, axis=0)
    level = strength / strength.max()
    band = (level > 0.08) & (level < 0.37) & (nyquist_fraction(kx, ky) < 0.4)
    impedance = np.sum(e_r * h_phi.conj(), axis=0)[band] / strength[band] ** 2
    k, zeta = np.hypot(kx[:, None], ky)[band], 2j * np.pi * grid.freq_hz * MU_0
    roots = (zeta / impedance + np.sqrt((zeta / impedance) ** 2 + 4 * k**2)) / (2 * impedance)
    if not (len(roots) and np.median(roots.real) > 0):
        raise CsemrtError(
            "the near field gives no conductivity for the seafloor: check the channels' azimuths "
            "and polarities, or give the conductivity"
        )
    return float(np.median(roots.real))


def _near_field(grid: FieldGrid, half: int = 128) -> FieldGrid:
    """The middle of the grid, its outer half faded so that the edges leak nothing."""
    i, j = grid.origin
    x, y = slice(max(0, i - half), i + half), slice(max(0, j - half), j + half)
    x_m, y_m = grid.x_m[x], grid.y_m[y]
    fade_x, fade_y = (
        np.sin(np.pi / 2 * np.interp(m, [m[0], m[0] / 2, m[-1] / 2, m[-1]], [0, 1, 1, 0])) ** 2
        for m in (x_m, y_m)
    )
    fields = grid.fields[:, :, x, y] * np.outer(fade_x, fade_y)
    return replace(grid, x_m=x_m, y_m=y_m, fields=fields)


@dataclass(slots=True, eq=False, kw_only=True)
class Coverage:
    """What a survey's stacks cover, and their ``grid`` if nothing is ``missing``.

    ``left_out`` counts stacks by the reason why they are of no use. Each of ``directions`` has
    ``azimuth_deg``, ``stacks``, and ``sampling_m``, the gap between offsets near the source (None
    if they do not surround it). The grid's x lies along the first. ``covered`` is the share of
    the offsets' bounding rectangle that is sampled densely enough. ``missing`` and ``warnings``
    map a name to a sentence.
    """

    freq_hz: float | None
    stacks: int
    receivers: int
    left_out: dict[str, int]
    directions: list[dict[str, float | None]] = field(default_factory=list)
    height_m: float | None = None
    covered: float | None = None
    missing: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    grid: FieldGrid | None = None


def grid_stacks(
    stacks: Iterable[Stack],
    freq_hz: float | None = None,
    conductivity_s_m: float | None = None,
    *,
    allow_sparse: bool = False,
    advance: Callable[[float], None] = lambda share: None,
) -> Coverage:
    """Grid navigated stacks by offset, pooling all receivers, with B turned into H.

    The frequency defaults to the lowest, and the conductivity just below the receivers to an
    estimate from the near field. ``allow_sparse`` gives a grid even if it cannot resolve the near
    field. ``advance`` is given shares of the interpolation as they are done, 1 in all.
    """
    if conductivity_s_m is not None:
        require_positive("the conductivity", conductivity_s_m)
    collector = SoundingCollector(freq_hz)
    soundings = collector.collect(stacks)
    coverage = Coverage(
        freq_hz=collector.freq_hz,
        stacks=collector.stacks,
        receivers=len(collector.receivers),
        left_out=dict(collector.left_out),
    )
    soundings = _usable(soundings, collector, coverage)
    tows, step_m = _split_tows(soundings, collector.length_m, coverage, allow_sparse)
    if coverage.missing or collector.freq_hz is None:
        return coverage
    skin_m = skin_depth_m(collector.freq_hz, conductivity_s_m or 1.0)
    nodes = _covered_nodes(tows, step_m, collector.length_m, skin_m, coverage)
    if coverage.missing:
        return coverage
    first, second = (tow.interpolate(nodes, lambda share: advance(share / 2)) for tow in tows)
    grid = FieldGrid(
        x_m=nodes[:, 0, 0] * step_m,
        y_m=nodes[0, :, 1] * step_m,
        freq_hz=collector.freq_hz,
        conductivity_s_m=conductivity_s_m or 1.0,
        fields=resolve_sources(first, second),
    )
    if (rough := _diagnose.roughness(grid)) > _diagnose.TOO_ROUGH and not allow_sparse:
        coverage.missing["sampling"] = _diagnose.sampling_warning(grid, rough)
    elif conductivity_s_m is None:
        coverage.grid = replace(grid, conductivity_s_m=estimate_conductivity(grid))
    else:
        coverage.grid = grid
    return coverage


def _usable(soundings: Soundings, collector: SoundingCollector, coverage: Coverage) -> Soundings:
    """The complete rows; or all, if none is complete, so that their geometry is still checked."""
    if not collector.stacks:
        raise CsemrtError("there are no stacks to work from: record or import and process first")
    if not len(soundings):
        coverage.missing["navigation"] = (
            "navigation is missing: no stack has the receiver's position together with the "
            "antenna's position and heading"
        )
    complete = np.isfinite(soundings.fields.sum(axis=1))
    if complete.any() or not len(soundings):
        return soundings[complete]
    causes = [
        f"{_NEEDS[kind]}, not parallel and each with azimuth_deg ({example})"
        for kind, example in collector.lacking.items()
    ]
    cause = ", and ".join(causes) or "every stack has a clipped channel"
    coverage.missing["component"] = f"a component is missing: {cause}"
    return soundings


def _split_tows(
    soundings: Soundings, length_m: float, coverage: Coverage, allow_sparse: bool
) -> tuple[list[TowDirection], float]:
    """The two tows and the grid's step; or nothing, with the reasons put in ``coverage``."""
    found = find_directions(soundings.headings)
    if not found:
        return [], 0.0
    if astray := len(soundings) - sum(int(members.sum()) for _, members in found):
        coverage.left_out["turning or on another heading"] = astray
    nearest = np.argsort(np.abs(soundings.offsets_m))[:100]
    coverage.height_m = height_m = float(np.median(soundings.heights_m[nearest]))
    gaps_m = []
    for direction, members in found:
        points_m = in_frame(soundings.offsets_m[members], direction)
        gaps_m.append(sampling_m(points_m, max(2 * height_m, length_m / 2, 10.0)))
        azimuth_deg = round(float(np.angle(direction, deg=True)), 6) + 0.0
        coverage.directions.append(
            {"azimuth_deg": azimuth_deg, "stacks": len(points_m), "sampling_m": gaps_m[-1]}
        )
    _check_geometry(coverage, gaps_m, height_m, allow_sparse)
    if coverage.missing:
        return [], 0.0
    step_m = float(f"{max(filter(None, gaps_m)):.4g}")
    tows = []
    for direction, members in found:
        part = soundings[members]
        tows.append(
            TowDirection(part, direction, found[0][0], step_m, max(height_m, step_m), length_m)
        )
        _check_steadiness(part, tows[-1].vertical_deg, max(height_m, step_m), length_m, coverage)
    return tows, step_m


def _check_geometry(
    coverage: Coverage, gaps_m: list[float | None], height_m: float, allow_sparse: bool
) -> None:
    if len(gaps_m) < 2:
        coverage.missing["direction"] = (
            f"a second tow direction is missing: every line runs along "
            f"{coverage.directions[0]['azimuth_deg']:.0f}°, and crossing lines are needed, at "
            f"least {2 * SPREAD_DEG:.0f}° from it"
        )
    need = "lines, and stacks along them, must be 0.4 of the source's height apart"
    if height_m > 0:
        need += f" ({0.4 * height_m:.3g} m)"
    if None in gaps_m:
        coverage.missing["sampling"] = (
            f"the sampling is too sparse: the offsets do not surround the receivers; {need}"
        )
    # The fields themselves decide the closer cases, so that a misstated height does no harm.
    elif (gap_m := max(filter(None, gaps_m))) > 2 * height_m > 0 and not allow_sparse:
        coverage.missing["sampling"] = (
            f"the sampling is too sparse: offsets near the source are {gap_m:.0f} m apart, but "
            f"{need}"
        )


def _check_steadiness(
    soundings: Soundings, vertical_deg: Real, height_m: float, length_m: float, coverage: Coverage
) -> None:
    """Warn of a source that varies: the method cancels it only if it is the same at each offset."""
    near = np.abs(soundings.offsets_m) <= length_m / 2 + 4 * height_m
    if not near.any():
        return
    scatter_m, scatter_deg = soundings.heights_m[near].std(), vertical_deg[near].std()
    if scatter_m > _HEIGHT_SCATTER * height_m or scatter_deg > _DIP_SCATTER_DEG:
        coverage.warnings["unsteady_source"] = (
            f"near the receivers the antenna's height varies by {scatter_m:.2g} m and its dip by "
            f"{scatter_deg:.2g}° (standard deviations), which the method does not cancel"
        )


def _covered_nodes(
    tows: list[TowDirection], step_m: float, length_m: float, skin_m: float, coverage: Coverage
) -> Real:
    """Nodes [x, y, 2], in steps, of the rectangle about zero offset that both tows cover."""
    low = np.max([tow.scatter.points.min(axis=0) for tow in tows], axis=0)
    high = np.min([tow.scatter.points.max(axis=0) for tow in tows], axis=0)
    low = np.clip(np.ceil(low - 0.25), -MAX_HALF_NODES, 0)
    high = np.clip(np.floor(high + 0.25), 0, MAX_HALF_NODES)
    axes = [np.arange(first, last + 1) for first, last in zip(low, high, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    distance = np.linalg.norm(nodes, axis=-1) - length_m / 2 / step_m
    widest = _HOLE_PER_SKIN_DEPTH * skin_m / step_m
    allowed = 1.001 * np.maximum(1, np.minimum(_HOLE_PER_DISTANCE * distance, widest))
    covered = np.all([t.scatter.holes(nodes, 1.1 * allowed.max()) <= allowed for t in tows], axis=0)
    coverage.covered = float(covered.mean())
    nodes = nodes[covered_box(covered, (int(-low[0]), int(-low[1])))]
    half_nodes = min(-nodes[0, 0].max(), nodes[-1, -1].min()) if nodes.size else 0
    if half_nodes < MIN_HALF_NODES:
        coverage.missing["sampling"] = (
            f"the sampling is too sparse: on a grid of {step_m:g} m, the offsets of both tow "
            f"directions are free of gaps only out to {half_nodes * step_m:.0f} m"
        )
    return nodes
