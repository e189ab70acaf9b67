"""Qualify the stacking methods: errors, error bars and flags against known answers.

Run from the checkout: python -m benchmarks.qualify [SECTION ...] [--stacks N] [--figures FOLDER]

A section is a function of the number of stacks that yields a table's rows, its header first.
"""

import argparse
import os
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import qualify_figures, qualify_mt
from tests.rig import cases
from tests.rig.disturbances import COLOURS, naming
from tests.rig.trials import Outcome, Trial, pulse, square

METHODS = ("robust", "myer-mean", "myer-median")
TITLES = [f"`{method}`" for method in METHODS]
STANDARD = Trial(stacks=10)
OTHERS = {
    "square wave, 1 s, 62.5 Hz": replace(STANDARD, period_s=1.0, spectrum=square),
    "pulse with even harmonics": replace(STANDARD, spectrum=pulse, harmonics=(1, 2, 3, 8)),
    "8 s, 31.3 Hz": replace(STANDARD, period_s=8.0, rate_hz=31.3),
    "stacks of 32 s": replace(STANDARD, stack_s=32.0),
    "stacks of 180 s, 20 Hz": replace(STANDARD, stack_s=180.0, rate_hz=20.0),
}
WRONG_SIGMAS = 6  # Gaussian noise goes this far off in one stack of 10,000


def recordings(make, stacks, trial=STANDARD, channels=10):
    rng = np.random.default_rng(2011)
    return [make(trial, rng, channels) for _ in range(-(-stacks // (trial.stacks * channels)))]


def outcomes(recorded):
    return [Outcome.of([case.run(method) for case in recorded]) for method in METHODS]


def span(values):
    low, high = f"{np.min(values):.2f}", f"{np.max(values):.2f}"
    return low if low == high else f"{low}–{high}"


def percent(share, digits=1):
    return f"{100 * share:.{digits}f} %"


def against_limit(found, limit):
    return [f"{span(each.error / limit)}; {span(each.honesty)}" for each in found]


def noise(stacks):
    """RMS error ÷ limit; RMS error bar ÷ RMS error. Ranges are over the harmonics."""
    yield ["Noise", *TITLES]
    rows = [(name, STANDARD, colour) for name, colour in COLOURS.items()]
    rows.insert(1, ("white, 250 Hz", replace(STANDARD, rate_hz=250.0), np.ones_like))
    rows += [(f"deep water: {name}", t, COLOURS["deep water"]) for name, t in OTHERS.items()]
    for name, trial, colour in rows:
        found = outcomes(recordings(partial(cases.noise, colour=colour), stacks, trial))
        yield [name, *against_limit(found, trial.limit(colour))]


def transients(stacks):
    """Transients of 100 to 10,000 times the noise, up to 1 s long, in a tenth of the periods."""
    recorded = recordings(cases.transients, stacks)
    found = outcomes(recorded)
    hit = np.concatenate([case.hit for case in recorded])
    named, false = zip(*(naming(each, hit) for each in found), strict=True)
    yield ["Transients", *TITLES]
    yield ["error ÷ limit; error bar ÷ error", *against_limit(found, STANDARD.limit())]
    yield ["named in `outliers`", *map(percent, named)]
    yield ["other periods named", *(percent(share, 2) for share in false)]


def towing(stacks):
    """The largest complex bias with no noise, at 1 m/s, from 500 m to 2 km."""
    yield ["Tow", *TITLES]
    for name, trial in {"waveform D": STANDARD, **OTHERS}.items():
        trial = replace(trial, stacks=round(1500 / trial.stack_s))
        found = outcomes([cases.tow(trial, inwards) for inwards in (True, False)])
        yield [name, *(f"{100 * each.bias.max():.2g} %" for each in found)]


def real(stacks):
    """Adelaide's noise: RMS error ÷ that of the better Myer method; share of errors within 2σ."""
    yield ["Real noise", *TITLES]
    folder = os.environ.get("CSEMRT_FIELD_DATA")
    if not folder:
        yield ["not run: CSEMRT_FIELD_DATA is not set", "", "", ""]
        return
    for station in "BP02", "BP03":
        found = outcomes([cases.real_noise(Path(folder), station)])
        best = np.minimum(*(each.errors_by_channel(4) for each in found[1:]))
        cells = [(span(e.errors_by_channel(4) / best), percent(e.within_two_sigma)) for e in found]
        yield [station, *map("; ".join, cells)]


def faults(stacks):
    """Stacks over six error bars off with no flag; and what `robust` keeps and says."""
    yield ["Fault", *TITLES, "Windows kept", "Flags"]
    rows = [(name, make, STANDARD) for name, make in cases.FAULTS.items()]
    aliased = replace(STANDARD, period_s=2.0, harmonics=(1, 3, 5, 7))
    rows.insert(7, ("60 Hz hum, aliased onto a harmonic", cases.FAULTS["60 Hz hum"], aliased))
    for name, make, trial in rows:
        # What the transmitter does is the same for every channel, so more would add nothing.
        channels = 1 if name.startswith(("current", "antenna")) else 10
        found = outcomes(recordings(make, stacks, trial, channels))
        silent = [np.mean((each.sigmas_off > WRONG_SIGMAS) & ~each.flagged()) for each in found]
        robust = found[0]
        said = Counter(flag for channel in robust.channels for flag in channel.flags)
        shares = [(flag, count / len(robust.channels)) for flag, count in said.most_common()]
        yield [
            name,
            *map(percent, silent),
            percent(robust.windows.mean() * trial.period_s / trial.stack_s, 0),
            ", ".join(f"`{flag}` {percent(share, 0)}" for flag, share in shares if share >= 0.01),
        ]


SECTIONS = {section.__name__: section for section in (noise, transients, towing, real, faults)}
SECTIONS |= {section.__name__: section for section in qualify_mt.SECTIONS}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}, figures")
    parser.add_argument("--stacks", type=int, default=1000, help="for each case (default 1000)")
    parser.add_argument("--figures", type=Path, default=Path("build"), help="their folder")
    args = parser.parse_args()
    if unknown := set(args.sections) - {*SECTIONS, "figures"}:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if args.stacks < 1:
        parser.error("--stacks must be at least 1")
    for name in args.sections or [*SECTIONS, "figures"]:
        if name == "figures":
            print(
                "Drew", *qualify_figures.draw(args.figures, METHODS), qualify_mt.draw(args.figures)
            )
            continue
        print(SECTIONS[name].__doc__, end="\n\n")
        for number, cells in enumerate(SECTIONS[name](args.stacks)):
            print("|", " | ".join(cells), "|", flush=True)
            if number == 0:
                print("| --- " * len(cells) + "|")
        print()


if __name__ == "__main__":
    main()
