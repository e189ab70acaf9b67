"""The qualification run's sections on MT subtraction, with the paper's offline method beside ours.

Ours is towed from the start. The paper's gets the same noise, and the quiet period that it needs.
Both are judged on the minutes that follow.
"""

import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import mt_offline
from tests.rig import adelaide, synthetic
from tests.rig.magnetotellurics import (
    EXCURSIONS,
    FREQS_HZ,
    LIMIT,
    REFERENCES,
    Errors,
    Scene,
    add_excursion,
    rms,
)

TRAINING_MINUTES, MINUTES = 10, 20
QUIET_S = 60 * TRAINING_MINUTES - 4  # the next stack's first window is then whole
RECEIVERS = tuple(f"R{number}" for number in range(1, 7))
FLEET = (*RECEIVERS, *REFERENCES)
EXCURSIONS_S = 200, 745  # in training, and in cleaning
METHODS = ["csemrt", "The paper"]


def offline(receivers, references, t, tf):
    """`Errors` of the paper's method, whose channels are those of all receivers in a row.

    They are taken against its own result with no noise, which forgives a plain mean its bias.
    """
    current, true, raw, references = (
        mt_offline.coefficients(np.atleast_2d(samples), t)
        for samples in (synthetic.signal(t), synthetic.signal(t, tf), receivers, references)
    )
    cleaned = mt_offline.cleaned(raw, references, TRAINING_MINUTES)
    minutes = range(TRAINING_MINUTES, int(t[-1] // 60))
    errors = [mt_offline.stacks(each - true, current, minutes) for each in (raw, cleaned)]
    return Errors(*errors, np.full(errors[0].shape, np.nan), [])


def both(make):
    """Ours and the paper's, [minute, channel, frequency]. ``make(on_s)`` gives the scene."""
    quiet, rows = make(QUIET_S), {True: [], False: []}
    for name, channels in list(quiet.data.items())[1:]:
        rows[name.startswith("REF")] += channels.values()
    theirs = offline(rows[False], rows[True], quiet.times(), quiet.tf)
    towed = make(-np.inf)
    ours = towed.errors(TRAINING_MINUTES)
    arrays = (each.reshape(theirs.raw.shape) for each in (ours.raw, ours.cleaned, ours.var))
    return Errors(*arrays, ours.references), theirs


def trials(stacks, edit=lambda scene: scene, stations=FLEET, **options):
    """Enough recordings for about so many stacks of single channels."""
    channels = 2 * sum(not name.startswith("REF") for name in stations)
    pairs = [
        both(lambda on_s, s=seed: edit(Scene(MINUTES, s, stations=stations, on_s=on_s, **options)))
        for seed in range(-(-stacks // (channels * (MINUTES - TRAINING_MINUTES))))
    ]
    return [Errors.join(each) for each in zip(*pairs, strict=True)]


def spread(values):
    """Over all harmonics, and then the range of each alone."""
    return f"{rms(values):.2f} ({values.min():.2f}–{values.max():.2f})"


def mt(stacks):
    """MT subtraction: RMS error ÷ the instruments' limit, and our RMS error bar ÷ RMS error."""
    yield ["MT ÷ instrument noise", "Raw", *METHODS, "Error bars"]
    cases = {f"{strength}": {"strength": strength} for strength in (1, 3, 10, 100)}
    cases["100 at every harmonic"] = {"redness": 0}
    cases["100, none at the receiver"] = {"deaf": RECEIVERS}
    cases["100, a third reference hears 30 %"] = {
        "stations": (*FLEET, "REF3"),
        "edit": lambda scene: scene.leak("REF3"),
    }
    cases["100, four sources, eight channels"] = {
        "stations": (*FLEET, "REF3", "REF4"),
        "sources": 4,
    }
    for name, options in cases.items():
        ours, theirs = trials(stacks, **options)
        raw = rms(rms(ours.raw, (0, 1)) / np.sqrt(2) / LIMIT)
        figures = ours.over_limit, theirs.over_limit, ours.bars_over_error
        yield [name, f"{raw:.2f}", *map(spread, figures)]


def real_noise(shape=None, channel=0):
    """Adelaide's recordings by both methods, with an excursion on a reference channel if asked."""
    receiver, reference, t = adelaide.recordings(Path(os.environ["CSEMRT_FIELD_DATA"]))
    if shape:
        excursions(reference[:, channel], t, shape)
    quiet = receiver.T - synthetic.signal(t, adelaide.known) * (t < QUIET_S)
    theirs = offline(quiet, reference.T, t, adelaide.known)
    return adelaide.errors(receiver, reference, t), theirs


def excursions(samples, t, shape):
    usual = samples.copy()
    for start_s in EXCURSIONS_S:
        spoilt = usual.copy()
        add_excursion(spoilt, t - start_s, shape)
        samples += spoilt - usual


def mt_real(stacks):
    """MT subtraction on Adelaide's noise, BP02 by BP03: median gain in dB over the harmonics."""
    yield ["Channels", *METHODS]
    if not os.environ.get("CSEMRT_FIELD_DATA"):
        yield ["not run: CSEMRT_FIELD_DATA is not set", "", ""]
        return
    found = real_noise()
    for name, rows in ("Ex, Ey", slice(2)), ("Bx, By", slice(2, 4)):
        gains = (each.gain_db[rows] for each in found)
        yield [name, *(f"{np.median(g):.1f} ({g.min():.1f} to {g.max():.1f})" for g in gains)]
    bars = np.sqrt(2 * found[0].var.mean(axis=0)) / rms(found[0].cleaned, 0)
    yield ["Error bar ÷ error", f"{np.median(bars):.2f} ({bars.min():.2f} to {bars.max():.2f})", ""]


def mt_excursions(stacks):
    """An excursion of 1,000 times on a reference channel: the least gain in dB, of any channel."""
    yield ["Excursion", *METHODS, *(f"{method}, Adelaide" for method in METHODS)]
    for number, shape in enumerate(EXCURSIONS):

        def spoil(scene, shape=shape):
            excursions(scene.data["REF1"]["X"], scene.times(), shape)
            return scene

        found = trials(max(stacks // 4, 1), spoil, ("R1", "R2", "R3", "REF1"), deaf=("R3",))
        real = real_noise(shape, number % 4) if os.environ.get("CSEMRT_FIELD_DATA") else ()
        cells = [f"{each.gain_db.min():z.1f}" for each in (*found, *real)]
        yield [shape, *cells, *["not run"] * (4 - len(cells))]


SECTIONS = mt, mt_real, mt_excursions


def draw(folder):
    """Magnitude against offset before and after, as in the paper's Fig. 2. Returns the path."""

    def tf(t, freq_hz):
        return synthetic.whole_space(1500 + 1.5 * t, freq_hz, conductivity=0.8)

    minutes = 100
    ours, theirs = both(lambda on_s: Scene(minutes, on_s=on_s, tf=tf))
    t = 60 * np.arange(TRAINING_MINUTES, minutes) + 30
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    selectors = figure.subplots(1, 2, sharey=True)
    for column, axes in enumerate(selectors):
        offset_km, true = (1500 + 1.5 * t) / 1000, tf(t, FREQS_HZ[column])
        axes.semilogy(offset_km, abs(true), "k", lw=0.7, label="true")
        for errors, style, label in (
            (ours.raw, "C3.", "raw"),
            (theirs.cleaned, "C0+", "the paper, after a quiet period"),
            (ours.cleaned, "C2.", "csemrt, live"),
        ):
            axes.plot(offset_km, abs(true + errors[:, 0, column]), style, ms=5, label=label)
        axes.axhline(LIMIT[column], color="k", ls=":", label="the instruments' limit")
        axes.set(xlabel="Offset (km)", title=f"{FREQS_HZ[column]:g} Hz", ylim=(1e-17, 1e-10))
    selectors[0].set_ylabel("Magnitude, V/(A·m²)")
    selectors[1].legend(loc="upper right")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "mt.png", dpi=90)
    return folder / "mt.png"
