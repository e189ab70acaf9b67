"""``csemrt plan range``, ``waveform``, ``bias`` and ``sensitivity``."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csemrt import CsemrtError
from csemrt._core.arrays import Index, Real
from csemrt._transmitter.schedule import Limits
from csemrt.planning._forward import UNITS, transfer_function
from csemrt.planning._model import Model
from csemrt.planning._ranking import Candidate, rank
from csemrt.planning._reach import (
    FARTHEST_M,
    Acquisition,
    Reach,
    extent,
    reach,
    strongest_harmonics,
)
from csemrt.planning._studies import DOMAINS, AnomalyMap, anomaly_map, towing_bias
from csemrt.waveforms import SwitchTable
from csemrt_daemon._cli.output import print_json, print_table, progress
from csemrt_daemon._cli.verbs.plan.inputs import (
    FigureFile,
    PlanInputs,
    number,
    numbers,
    warn_of_short_stack,
)


def answer_range(
    given: PlanInputs,
    table: SwitchTable,
    harmonics: Sequence[str] | None,
    relative_error: str,
    snr: float,
    wanted_m: float | None,
    canvas: FigureFile | None,
    as_json: bool,
) -> None:
    acquisition = given.acquisition(number(relative_error, "--relative-error"))
    noise, snr = acquisition.noise, number(snr, "--snr")
    warn_of_short_stack(given.stack_s, table.period_s)
    found = reach(given.model, table, _harmonics(table, harmonics), acquisition, snr)
    rows = [_row(found, index, snr) for index in range(len(found.harmonics))]
    if wanted_m is not None:
        offset_m = number(wanted_m, "--reach")
        tf = transfer_function(given.model, found.freqs_hz, offset_m, noise.component)[:, 0]
        needed_s = given.stack_s * (snr * found.sigma / np.maximum(np.abs(tf), 1e-100)) ** 2
        rows = [row | {"stack_to_reach_s": each} for row, each in zip(rows, needed_s, strict=True)]
    if canvas:
        from csemrt.planning._figures import draw_reach

        draw_reach(canvas.figure, found, noise, snr)
        canvas.save()
    if as_json:
        print_json(rows)
        return
    print(
        f"Waveform {table.name or 'as given'}, {table.period_s:g} s; {given.moment_am:g} A·m; "
        f"{given.stack_s:g} s stacks; {given.model.sea.depth_m:g} m of water; "
        f"{noise.component} field; detection at {snr:g}σ."
    )
    print(f"Noise: {noise.origin}.")
    _print(rows, noise.component == "crossline", UNITS[noise.component])


def _harmonics(table: SwitchTable, texts: Sequence[str] | None) -> Index:
    wanted = numbers(texts, "--harmonics") if texts else strongest_harmonics(table, 7)
    if not wanted.size:
        raise CsemrtError("this waveform never switches, so it has no harmonics")
    for harmonic in wanted:
        if harmonic % 1 or abs(table.spectrum([int(harmonic)])[0]) < 1e-9:
            raise CsemrtError(f"this waveform has no harmonic {harmonic:g}")
    return wanted.astype(np.int64)


def _row(found: Reach, index: int, snr: float) -> dict[str, Any]:
    row = {
        "harmonic": found.harmonics[index],
        "freq_hz": found.freqs_hz[index],
        "amplitude": found.amplitudes[index],
        "noise_asd": found.asd[index],
        "sigma": found.sigma[index],
        "range_m": found.range_m[index],
    }
    if found.anomaly is not None:
        row["target_from_m"], row["target_to_m"] = extent(
            found.offsets_m, found.anomaly[index], snr
        )
        row["anomaly_sigmas"] = found.anomaly[index].max()
    return row


def _print(rows: Sequence[dict[str, Any]], magnetic: bool, units: str) -> None:
    columns = {
        "harmonic": ("Harmonic", "d"),
        "freq_hz": ("Hz", ".4g"),
        "amplitude": ("Amplitude", ".3f"),
        "noise_asd": ("Noise, T/√Hz" if magnetic else "Noise, V/(m·√Hz)", ".2e"),
        "sigma": (f"σ, {units}", ".2e"),
        "range_m": ("Range, m", ".0f"),
        "target_from_m": ("Target seen from, m", ".0f"),
        "target_to_m": ("to, m", ".0f"),
        "anomaly_sigmas": ("Peak anomaly, σ", ".1f"),
        "stack_to_reach_s": ("Stack to reach, s", ".4g"),
    }

    def cell(key: str, value: float) -> str:
        if key.endswith("_m") and value >= FARTHEST_M:
            return f"over {FARTHEST_M:.0f}"
        return "-" if math.isnan(value) else format(value, columns[key][1])

    print_table(
        [columns[key][0] for key in rows[0]],
        [[cell(key, value) for key, value in row.items()] for row in rows],
    )
    if any(math.isnan(row["noise_asd"]) for row in rows):
        print("A harmonic with no noise figure lies outside the band that was measured.")


def answer_waveform(
    model: Model,
    offsets_m: Real,
    periods_s: Real,
    acquisition: Acquisition,
    limits: Limits,
    count: int,
    survey: Path | None,
    canvas: FigureFile | None,
    as_json: bool,
) -> None:
    ranked = rank(model, offsets_m, periods_s.tolist(), acquisition, limits, count)
    warn_of_short_stack(acquisition.stack_s, periods_s.max())
    if canvas:
        from csemrt.planning._figures import draw_ranking

        draw_ranking(canvas.figure, ranked)
        canvas.save()
    if as_json:
        print_json([_waveform_json(each) for each in ranked])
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
    """The ``tx set`` command for the best waveform.

    It names the survey, or it would go to the transmitter of whichever is in the folder.
    """
    words = ["csemrt", "tx", "set", *([str(survey.absolute())] if survey else [])]
    words += ["--period", f"{best.table.period_s:.12g}", "--waveform", str(best.table)]
    return shlex.join([*words, "--harmonics", ",".join(map(str, best.harmonics))])


def _listed(candidate: Candidate) -> str:
    return ", ".join(map(str, candidate.harmonics))


def _waveform_json(candidate: Candidate) -> dict[str, Any]:
    return {
        "waveform": candidate.name,
        "period_s": candidate.table.period_s,
        "clock_hz": candidate.table.clock_hz,
        "table": str(candidate.table),
        "harmonics": candidate.harmonics,
        "anomaly_sigmas": candidate.anomalies,
        "score": candidate.score,
    }


def answer_bias(
    model: Model,
    stacks_s: Real,
    ranges_m: Real,
    freqs_hz: Real,
    speed_m_s: float,
    canvas: FigureFile | None,
    as_json: bool,
) -> None:
    rows = [
        {
            "stack_s": stack_s,
            "range_m": ranges_m[column],
            "freq_hz": freqs_hz[row],
            "amplitude_percent": 100 * (abs(bias) - 1),
            "phase_deg": np.angle(bias, deg=True),
        }
        for stack_s in stacks_s
        for (column, row), bias in np.ndenumerate(
            towing_bias(model, stack_s * speed_m_s, freqs_hz, ranges_m).T
        )
    ]
    if canvas:
        _draw(canvas, model, stacks_s, ranges_m, freqs_hz, speed_m_s)
    if as_json:
        print_json(rows)
        return
    formats = ("g", "g", "g", "+.2f", "+.2f")
    print_table(
        ["Stack, s", "Range, m", "Hz", "Amplitude bias, %", "Phase bias, °"],
        [list(map(_cell, row.values(), formats)) for row in rows],
        f"A plain mean against the centre's value, at {speed_m_s:g} m/s",
    )
    if any(np.isnan(row["phase_deg"]) for row in rows):
        print("Where there is no figure, the field is far too weak to measure or to model.")


def _cell(value: float, style: str) -> str:
    return "-" if np.isnan(value) else format(value, style)


def _draw(
    canvas: FigureFile,
    model: Model,
    stacks_s: Real,
    ranges_m: Real,
    freqs_hz: Real,
    speed_m_s: float,
) -> None:
    """Map the area of Myer's figure, widened to take in what was asked for."""
    from csemrt.planning._figures import draw_bias

    clear_m = model.transmitter.length_m + stacks_s.max() * speed_m_s
    nearest_m = min(ranges_m.min(), max(500.0, clear_m))
    ranges_m = np.geomspace(nearest_m, max(ranges_m.max(), 5 * nearest_m), 21)
    freqs_hz = np.geomspace(min(freqs_hz.min(), 0.1), max(freqs_hz.max(), 10.0), 16)
    maps = {}
    with progress("Mapping the bias", len(stacks_s)) as advance:
        for stack_s in stacks_s:
            maps[stack_s] = towing_bias(model, stack_s * speed_m_s, freqs_hz, ranges_m)
            advance(1)
    draw_bias(canvas.figure, freqs_hz, ranges_m, maps)
    canvas.save()


def answer_sensitivity(
    model: Model, offsets_m: Real, floor: float, canvas: FigureFile | None, as_json: bool
) -> None:
    maps = [anomaly_map(model, domain, offsets_m, floor) for domain in DOMAINS]
    if canvas:
        from csemrt.planning._figures import draw_anomalies

        draw_anomalies(canvas.figure, maps)
        canvas.save()
    if as_json:
        print_json({each.domain: _as_json(each) for each in maps})
        return
    print(f"The field with the target ÷ that without, where farthest from 1 and above {floor:g}.")
    print_table(
        ["Offset, m", "Frequency response", "at, Hz", "Step", "at, s", "Impulse", "at, s"],
        [
            [f"{offset_m:.0f}", *(cell for each in maps for cell in _cells(each, column))]
            for column, offset_m in enumerate(offsets_m)
        ],
    )


def _cells(found: AnomalyMap, column: int) -> tuple[str, str]:
    ratios = found.ratio[:, column]
    if np.isnan(ratios).all():
        return "-", "-"
    row = np.nanargmax(np.abs(np.log(ratios)))
    return f"{ratios[row]:.3g}", f"{found.axis[row]:.3g}"


def _as_json(found: AnomalyMap) -> dict[str, Any]:
    return {
        "freqs_hz" if found.domain == "frequency" else "times_s": found.axis,
        "offsets_m": found.offsets_m,
        "amplitude": found.amplitude,
        "ratio": found.ratio,
    }
