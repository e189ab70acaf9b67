"""``csemrt plan waveform``"""

import shlex
from pathlib import Path
from typing import Any

from csemrt._arrays import Real
from csemrt._planning.model import Model
from csemrt._planning.ranking import Candidate, rank
from csemrt._planning.reach import Acquisition
from csemrt._transmitter.limits import Limits
from csemrt_daemon._cli.output import print_json, print_table
from csemrt_daemon._planning.inputs import Canvas, warn_of_short_stack


def answer(
    model: Model,
    offsets_m: Real,
    periods_s: Real,
    acquisition: Acquisition,
    limits: Limits,
    count: int,
    survey: Path | None,
    canvas: Canvas | None,
    as_json: bool,
) -> None:
    ranked = rank(model, offsets_m, periods_s.tolist(), acquisition, limits, count)
    warn_of_short_stack(acquisition.stack_s, periods_s.max())
    if canvas:
        from csemrt._planning.figures import draw_ranking

        draw_ranking(canvas.figure, ranked)
        canvas.save()
    if as_json:
        print_json([_as_json(each) for each in ranked])
        return
    print(
        f"The target's anomaly from {offsets_m[0]:g} to {offsets_m[-1]:g} m, with "
        f"{acquisition.moment_am:g} A·m and {acquisition.stack_s:g} s stacks.\n"
        f"Noise: {acquisition.noise.origin}."
    )
    print_table(
        ["Rank", "Waveform", "Period, s", "Harmonics", "Anomaly, σ"],
        [
            [place, c.name, f"{c.table.period_s:g}", _listed(c), f"{c.score:.4g}"]
            for place, c in enumerate(ranked, 1)
        ],
    )
    best = ranked[0].table
    print(f"The best is below, in ticks of {best.clock_hz:g} Hz. To send it:")
    print(f"{_order(ranked[0], survey)}\n\n{best}")


def _order(best: Candidate, survey: Path | None) -> str:
    """It names the survey, or it would go to the transmitter of whichever is in the folder."""
    words = ["csemrt", "tx", "set", *([str(survey.absolute())] if survey else [])]
    words += ["--period", f"{best.table.period_s:.12g}", "--waveform", str(best.table)]
    return shlex.join([*words, "--harmonics", ",".join(map(str, best.harmonics))])


def _listed(candidate: Candidate) -> str:
    return ", ".join(map(str, candidate.harmonics))


def _as_json(candidate: Candidate) -> dict[str, Any]:
    return {
        "waveform": candidate.name,
        "period_s": candidate.table.period_s,
        "clock_hz": candidate.table.clock_hz,
        "table": str(candidate.table),
        "harmonics": candidate.harmonics,
        "anomaly_sigmas": candidate.anomalies,
        "score": candidate.score,
    }
