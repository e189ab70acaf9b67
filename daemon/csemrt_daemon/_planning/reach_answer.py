"""``csemrt plan range``"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from csemrt import CsemrtError
from csemrt._arrays import Index
from csemrt._planning.forward import UNITS, transfer_function
from csemrt._planning.reach import FARTHEST_M, Reach, extent, reach, strongest_harmonics
from csemrt.waveforms import SwitchTable
from csemrt_daemon._cli.output import print_json, print_table
from csemrt_daemon._planning.inputs import Canvas, Setting, number, numbers, warn_of_short_stack


def answer(
    setting: Setting,
    table: SwitchTable,
    harmonics: Sequence[str] | None,
    relative_error: str,
    snr: float,
    wanted_m: float | None,
    canvas: Canvas | None,
    as_json: bool,
) -> None:
    acquisition = setting.acquisition(number(relative_error, "--relative-error"))
    noise, snr = acquisition.noise, number(snr, "--snr")
    warn_of_short_stack(setting.stack_s, table.period_s)
    found = reach(setting.model, table, _harmonics(table, harmonics), acquisition, snr)
    rows = [_row(found, index, snr) for index in range(len(found.harmonics))]
    if wanted_m is not None:
        offset_m = number(wanted_m, "--reach")
        tf = transfer_function(setting.model, found.freqs_hz, offset_m, noise.component)[:, 0]
        needed_s = setting.stack_s * (snr * found.sigma / np.maximum(np.abs(tf), 1e-100)) ** 2
        rows = [row | {"stack_to_reach_s": each} for row, each in zip(rows, needed_s, strict=True)]
    if canvas:
        from csemrt._planning.figures import draw_reach

        draw_reach(canvas.figure, found, noise, snr)
        canvas.save()
    if as_json:
        print_json(rows)
        return
    print(
        f"Waveform {table.name or 'as given'}, {table.period_s:g} s; {setting.moment_am:g} A·m; "
        f"{setting.stack_s:g} s stacks; {setting.model.sea.depth_m:g} m of water; "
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
