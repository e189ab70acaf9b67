"""The plans' figures. Each function draws on an empty Matplotlib figure."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from csemrt._core.arrays import Complex, Real
from csemrt.planning._forward import UNITS, Curves
from csemrt.planning._noise import NoiseSpectrum
from csemrt.planning._ranking import Candidate
from csemrt.planning._reach import Reach
from csemrt.planning._resolution import FACTORS, MisfitSurface
from csemrt.planning._studies import AnomalyMap

_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")


def draw_reach(figure: Figure, reach: Reach, noise: NoiseSpectrum, snr: float) -> None:
    count = 2 if reach.anomaly is None else 3
    figure.set_size_inches(4.8 * count, 4.4)
    spectrum, field, *target = figure.subplots(1, count)
    shown = (noise.freqs_hz >= min(0.01, reach.freqs_hz[0])) & (noise.freqs_hz <= 100)
    spectrum.loglog(noise.freqs_hz[shown], noise.asd[shown], color="0.3")
    unit = "T/√Hz" if noise.component == "crossline" else "V/(m·√Hz)"
    spectrum.set(xlabel="Frequency (Hz)", ylabel=f"Noise ({unit})")
    figure.suptitle(f"Noise: {noise.origin}", parse_math=False)
    near = reach.offsets_m <= 1.3 * np.nanmax([*reach.range_m, 2 * reach.offsets_m[0]])
    offsets_km = reach.offsets_m[near] / 1e3
    for row, freq_hz in enumerate(reach.freqs_hz):
        colour, level = f"C{row}", snr * reach.sigma[row]
        spectrum.plot(freq_hz, reach.asd[row], "o", color=colour)
        field.semilogy(offsets_km, np.abs(reach.tf[row, near]), colour, label=f"{freq_hz:.4g} Hz")
        field.axhline(level, color=colour, linestyle=":", linewidth=1)
        field.plot(reach.range_m[row] / 1e3, level, "o", color=colour)
        if reach.anomaly is not None:
            target[0].plot(offsets_km, reach.anomaly[row, near], colour)
    field.set(xlabel="Offset (km)", ylabel=f"Amplitude ({UNITS[noise.component]})")
    field.set(title=f"Field, and {snr:g}σ (dotted)")
    if np.isfinite(reach.sigma).any():
        field.set_ylim(bottom=np.nanmin(reach.sigma) / 10)
    field.legend()
    for axes in target:
        axes.axhline(snr, color="0.3", linestyle=":", linewidth=1)
        axes.set(xlabel="Offset (km)", ylabel="Anomaly / total error", title="The target")


def draw_bias(
    figure: Figure, freqs_hz: Real, ranges_m: Real, maps: Mapping[float, Complex]
) -> None:
    """Draw maps of the bias. ``maps`` takes a stack's length to its bias [frequency, range]."""
    figure.set_size_inches(10, 3.8 * len(maps))
    levels = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20]
    for row, (stack_s, bias) in zip(
        figure.subplots(len(maps), 2, squeeze=False), maps.items(), strict=True
    ):
        parts = {
            "Amplitude bias (%)": 100 * (np.abs(bias) - 1),
            "Phase bias (°)": np.angle(bias, True),
        }
        for axes, (title, values) in zip(row, parts.items(), strict=True):
            both = [-level for level in levels[::-1]] + levels
            axes.clabel(axes.contour(ranges_m, freqs_hz, values, both, colors="k"), fmt="%g")
            axes.set(xlabel="Range (m)", ylabel="Frequency (Hz)", yscale="log")
            axes.set(title=f"{title}, {stack_s:g} s stack")
            axes.yaxis.set_major_formatter(_PLAIN)


def draw_anomalies(figure: Figure, maps: Sequence[AnomalyMap]) -> None:
    figure.set_size_inches(4.6 * len(maps) + 1, 4.6)
    panels = figure.subplots(1, len(maps), squeeze=False)[0]
    decades = np.concatenate([np.log10(each.ratio[each.ratio > 0]) for each in maps])
    # A ratio soars wherever the background crosses zero, which should not set the scale.
    top = 10 ** max(np.percentile(np.abs(decades), 99) if decades.size else 1, 0.05)
    for axes, each in zip(panels, maps, strict=True):
        offsets_km = each.offsets_m / 1e3
        mesh = axes.pcolormesh(
            offsets_km, each.axis, each.ratio, norm=LogNorm(1 / top, top), cmap="RdBu_r"
        )
        if len(offsets_km) > 1:
            level = np.log10(np.where(np.isnan(each.ratio), np.nan, each.amplitude))
            lines = axes.contour(
                offsets_km,
                each.axis,
                level,
                range(-20, -5),
                colors="k",
                linestyles="-",
                linewidths=0.6,
            )
            axes.clabel(lines, fmt="%d")
        name = "Frequency (Hz)" if each.domain == "frequency" else "Time (s)"
        axes.set(xlabel="Offset (km)", ylabel=name, yscale="log", facecolor="0.75")
        axes.set(title=f"{each.domain.capitalize()} response", ylim=each.axis[[0, -1]])
        axes.yaxis.set_major_formatter(_PLAIN)
    figure.colorbar(
        mesh, ax=panels, label="With the target / without", extend="both", format=_PLAIN
    )
    figure.supxlabel("Contours: log₁₀ of the field. Grey: under the floor.", fontsize="medium")


def draw_surfaces(
    figure: Figure,
    rows: Sequence[Mapping[str, MisfitSurface]],
    thickness_m: float,
    ohm_m: float,
    fit_rms: float,
) -> None:
    """Draw misfit surfaces. Each row maps its panels' titles to their surfaces."""
    figure.set_size_inches(3.9 * len(rows[0]) + 1, 3.6 * len(rows))
    panels = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    factors = np.geomspace(FACTORS[0], FACTORS[-1], 401)
    grid = (ohm_m * factors, thickness_m * factors)
    for panel_row, row in zip(panels, rows, strict=True):
        for axes, (title, surface) in zip(panel_row, row.items(), strict=True):
            rms = surface.resampled(factors)
            mesh = axes.pcolormesh(
                *grid, rms, norm=LogNorm(1, 100), cmap="viridis_r", rasterized=True
            )
            axes.contour(*grid, rms, [fit_rms], colors="k", linewidths=0.8)
            axes.plot(ohm_m, thickness_m, "+", color="crimson")
            axes.set(xscale="log", yscale="log", xlabel="Resistivity (Ω·m)", ylabel="Thickness (m)")
            axes.set_title(title, fontsize="medium")
            axes.xaxis.set_major_formatter(_PLAIN)
            axes.yaxis.set_major_formatter(_PLAIN)
    label = f"RMS misfit (outline: {fit_rms:g})"
    figure.colorbar(mesh, ax=panels, label=label, extend="max", format=_PLAIN)


def draw_ranking(figure: Figure, ranked: Sequence[Candidate]) -> None:
    figure.set_size_inches(13, max(4.2, 0.26 * len(ranked) + 1))
    scores, shape, harmonics = figure.subplots(1, 3)
    scores.barh(range(len(ranked)), [each.score for each in ranked])
    scores.set_yticks(range(len(ranked)), [f"{c.name}, {c.table.period_s:g} s" for c in ranked])
    scores.set(xlabel="The target's anomaly (σ)", ylim=(len(ranked) - 0.4, -0.6))
    best = ranked[0]
    ticks, levels = zip(*best.table.segments, strict=True)
    shape.stairs(levels, np.cumsum([0, *ticks]) / best.table.clock_hz, baseline=None, linewidth=2)
    shape.set(xlabel="Time (s)", ylabel="Current / peak", title="The best")
    _draw_harmonics(harmonics, best)


def _draw_harmonics(axes: Axes, best: Candidate) -> None:
    every = np.arange(1, 2 * best.harmonics.max() + 2)
    for numbers, colour in ((every, "0.7"), (best.harmonics, "C0")):
        amplitudes = np.abs(best.table.spectrum(numbers))
        axes.vlines(numbers / best.table.period_s, 0, amplitudes, colour, linewidth=3)
    axes.set(xlabel="Frequency (Hz)", ylabel="Amplitude / peak", title="Harmonics to process")
    axes.set_ylim(bottom=0)


def draw_curves(figure: Figure, curves: Curves, farthest_m: float) -> None:
    figure.set_size_inches(8, 7)
    amplitude, phase = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    offsets_m = np.linspace(min(curves.model.transmitter.length_m, farthest_m / 2), farthest_m, 500)
    inline = curves.fields(curves.freqs_hz, offsets_m, 0 * offsets_m)[..., 0]
    for freq_hz, tf in zip(curves.freqs_hz, inline.T, strict=True):
        amplitude.semilogy(offsets_m / 1e3, np.abs(tf), label=f"{freq_hz:.4g} Hz")
        phase.plot(offsets_m / 1e3, np.degrees(np.unwrap(np.angle(tf))))
    amplitude.set(ylabel=f"Amplitude ({UNITS['inline']})", title="Inline electric field")
    amplitude.legend()
    phase.set(xlabel="Offset (km)", ylabel="Phase (°)")
