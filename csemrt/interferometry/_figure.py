"""Figs 2 and 3 of Hunziker et al.: the response and its error, by wavenumber and in space."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.errors import import_extra
from csemrt.interferometry._grid import Layers
from csemrt.interferometry._retrieve import Response
from csemrt.interferometry._steps import TRUSTED, to_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_DECADES = 4
_WORST_PERCENT = 10
# Heights in inches. Matplotlib's own layout would take longer than the whole retrieval.
_TOP, _ROW, _BOTTOM = 0.8, 3.6, 0.8


def draw(responses: Sequence[Response], layers: Layers | None = None) -> "Figure":
    """Draw R(TM,TM), one row for each response, beside its relative error. Needs matplotlib.

    The error is against ``layers``, band-limited alike. Without them it is the departure from
    the response's own mean over azimuth, which is zero for any layered earth.
    """
    size = 16, _TOP + _ROW * len(responses) + _BOTTOM
    figure: Figure = import_extra("matplotlib.figure", "plot").Figure(figsize=size)
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    spectra, spaces = [], []
    for response in responses:
        kx, ky = response.kx, response.ky
        expected = _expected(response, layers)
        in_space = to_space(expected * response.taper, kx, ky)
        spectra.append((kx * 500 / np.pi, ky * 500 / np.pi, response.r[0, 0], expected))
        spaces.append((response.x_m / 1e3, response.y_m / 1e3, response.r_space[0, 0], in_space))
    error = "error against the model" if layers else "departure from the mean over azimuth"
    titles = [f"spacing {response.spacing_m:g} m" for response in responses]
    rows = _draw_domain(left, spectra, titles, "k{} / 2π (1/km)", "|R(TM,TM)|", error)
    _draw_domain(right, spaces, titles, "{} offset (km)", "|R(TM,TM)| (1/m²)", error)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 121))
    for response, row in zip(responses, rows, strict=True):
        edge = circle * TRUSTED * 500 / response.spacing_m
        for axes in row:
            axes.plot(edge.real, edge.imag, color="0.6", linestyle="--", linewidth=1)
    frequency = f"{responses[0].freq_hz:g} Hz"
    y = 1 - 0.15 / size[1]
    left.suptitle(f"Wavenumber domain, {frequency} (dashed: {TRUSTED} of Nyquist)", y=y)
    right.suptitle(f"Space domain, {frequency}, tapered", y=y)
    return figure


def _expected(response: Response, layers: Layers | None) -> Complex:
    k = np.hypot(response.kx[:, None], response.ky)
    if layers:
        return np.asarray(layers.reflection(k, response.freq_hz)[0])
    _, ring = np.unique(np.rint(1e3 * k / np.diff(response.kx)[0]).ravel(), return_inverse=True)
    r = response.r[0, 0].ravel()
    means = (np.bincount(ring, r.real) + 1j * np.bincount(ring, r.imag)) / np.bincount(ring)
    return np.asarray(means[ring].reshape(k.shape))


def _edges(nodes: Real) -> tuple[float, float]:
    half = (nodes[1] - nodes[0]) / 2
    return nodes[0] - half, nodes[-1] + half


def _draw_domain(
    figure: "SubFigure",
    panels: Sequence[tuple[Real, Real, Complex, Complex]],
    titles: Sequence[str],
    axis_label: str,
    value_label: str,
    error_label: str,
) -> list[list["Axes"]]:
    """Draw two columns from each panel's axes, retrieved values and expected values."""
    from matplotlib.colors import LogNorm, Normalize

    inch = 1 / (_TOP + _ROW * len(panels) + _BOTTOM)
    rows = figure.subplots(len(panels), 2, squeeze=False)
    figure.subplots_adjust(0.1, (_BOTTOM + 0.7) * inch, 0.98, 1 - _TOP * inch, 0.25, 0.3)
    # The rim of a spectrum is artefact, and must not set the scale.
    first = np.abs(panels[0][2])
    middle = first[tuple(slice(n // 4, n - n // 4) for n in first.shape)]
    peak = max(middle.max(), 1e-30)
    norms = LogNorm(peak / 10**_DECADES, peak, clip=True), Normalize(0, _WORST_PERCENT)
    for row, (x, y, values, expected), title in zip(rows, panels, titles, strict=True):
        percent = 100 * np.abs(values - expected) / np.maximum(np.abs(expected), 1e-30)
        for axes, image, norm, colours in zip(
            row, (np.abs(values), percent), norms, ("viridis", "magma_r"), strict=True
        ):
            axes.imshow(image.T, colours, norm, origin="lower", extent=(*_edges(x), *_edges(y)))
            axes.set(title=title, xlabel=axis_label.format("x"), ylabel=axis_label.format("y"))
    for axes, label in zip(rows[-1], (value_label, f"{error_label} (%)"), strict=True):
        bar = axes.inset_axes((0, -0.28, 1, 0.05))
        figure.colorbar(axes.images[0], bar, label=label, orientation="horizontal")
    return [list(row) for row in rows]
