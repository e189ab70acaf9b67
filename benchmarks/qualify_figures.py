"""Figures 7 and 8 of Myer, Constable & Key (2011), drawn from a simulated tow."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from tests.rig.disturbances import COLOURS, SHAPES, tow
from tests.rig.synthetic import signal
from tests.rig.trials import Trial

TRIAL = Trial(stacks=100, harmonics=(3,))
START_M = 500.0
PINGED = 25, 42, 58, 75  # stacks in which a transponder fires
SHOWN = 58
STYLES = ("C0", "o"), ("C1", "x"), ("C2", "+")


def draw(folder, methods):
    """Returns the files' paths."""
    rng, tf, t = np.random.default_rng(7), tow(START_M), TRIAL.t
    field = signal(t, tf) + TRIAL.noise(rng, COLOURS["deep water"])[0] / 3
    for stack in PINGED:
        ping = (t > 60 * stack + 31.3) & (t < 60 * stack + 32.2)
        field[ping] += 1e-7 * SHAPES["decay"](np.linspace(0, 1, ping.sum()), rng)
    found = {method: TRIAL.run(field, tf, method=method) for method in methods}
    folder.mkdir(parents=True, exist_ok=True)
    paths = folder / "method-range.png", folder / "method-transient.png"
    _against_range(found).savefig(paths[0], dpi=90)
    _one_stack(found, field, tf).savefig(paths[1], dpi=90)
    return paths


def _against_range(found):
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    range_km = (START_M + 30 + 60 * np.arange(TRIAL.stacks)) / 1000
    axes.semilogy(range_km, abs(found["robust"].truth), "k", lw=0.6, label="true")
    for (method, outcome), (colour, marker) in zip(found.items(), STYLES, strict=True):
        axes.plot(range_km, abs(outcome.tf), marker, color=colour, ms=4, label=method)
        if method != "myer-median":  # whose error bar is the mean's
            axes.plot(range_km, outcome.sigma, color=colour, lw=1, label=f"σ, {method}")
    axes.axhline(TRIAL.limit(COLOURS["deep water"])[0] / 3, color="k", ls=":", label="limit")
    axes.set(xlabel="Range (km)", ylabel="Amplitude at 0.75 Hz, V/(A·m²)", ylim=(1e-17, 2e-9))
    axes.set_title("Stacks of 60 s along a simulated tow, with four transients")
    axes.legend(ncols=2)
    return figure


def _one_stack(found, field, tf):
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    t = TRIAL.t - 60 * SHOWN
    within = (t >= 0) & (t < 60)
    above.plot(t[within], field[within], "k", lw=0.5)
    for period in found["robust"].channels[SHOWN].outliers:
        above.axvspan(4 * period, 4 * period + 4, color="C3", alpha=0.15, lw=0)
    above.set(ylabel="Field (V/m)", title="One of those stacks; `outliers` are shaded")

    # A stack of one period is a window.
    windows = replace(TRIAL, stacks=15 * TRIAL.stacks, stack_s=4.0).run(
        field, tf, None, "myer-mean"
    )
    own, centres_s = slice(15 * SHOWN, 15 * SHOWN + 15), 2 + 4 * np.arange(15)
    below.semilogy(centres_s, abs(windows.truth[own]), "k", lw=0.6, label="true")
    below.plot(centres_s, abs(windows.tf[own]), ".", color="0.4", label="4 s windows")
    for (method, outcome), (colour, marker) in zip(found.items(), STYLES, strict=True):
        label = f"{method}: off by {outcome.bias[SHOWN, 0]:.1%}"
        below.plot(30, abs(outcome.tf[SHOWN]), marker, color=colour, ms=9, label=label)
    below.set(xlabel="Time (s)", ylabel="Amplitude at 0.75 Hz, V/(A·m²)")
    below.legend(loc="upper right")
    return figure
