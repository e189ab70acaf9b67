"""How far the step and impulse responses are from empymod's, with and without the wrap.

Run from the checkout: python -m benchmarks.time_domain
"""

import numpy as np

from tests.rig.long_waveforms import earth, earth_tf, periodic, smoothed_and_wrapped
from tests.rig.synthetic import T0, cut, in_order, settings, stack_all, times

RATE_HZ = 50.0
CASES = (
    ("square", 30, 3000, 100),
    ("square", 30, 6000, 1000),
    ("prbs10", 30, 3000, 100),
    ("prbs10", 30, 2000, 1000),
    ("prbs10", 30, 6000, 1000),
    ("prbs10", 102.3, 6000, 1000),
)


def row(waveform: str, period_s: float, offset_m: int, water_m: int) -> list[str]:
    t, tf = times(RATE_HZ, -330, 420), earth_tf(offset_m, water_m)
    blocks = in_order(
        cut("TX", {"I": periodic(t, waveform, period_s)}, t, RATE_HZ),
        cut("R1", {"Ex": periodic(t, waveform, period_s, tf)}, t, RATE_HZ),
    )
    stacks = stack_all(settings(period_s=period_s, stack_s=300, bandwidth_hz=10.0), blocks)
    response = next(stack.response for stack in stacks if stack.start_ns == T0)
    found = response.channels["Ex"]
    within = (response.times_s >= 0.25) & (response.times_s <= 10)
    times_s = response.times_s[within]
    references = (
        [earth(times_s, signal, offset_m, water_m) for signal in (1, 0)],
        smoothed_and_wrapped(times_s, period_s, 10, response.odd_only, offset_m, water_m),
        [trace[within] for trace in response.predict(tf(response.freqs_hz))],
    )
    errors = [
        ", ".join(
            f"{100 * np.abs(trace[within] - truth).max() / np.abs(truth).max():.1f} %"
            for trace, truth in zip((found.step, found.impulse), reference, strict=True)
        )
        for reference in references
    ]
    flags = " ".join(f"`{flag}`" for flag in found.flags)
    return [f"`{waveform}`, {period_s:g} s", f"{offset_m} m, {water_m} m", *errors, flags]


if __name__ == "__main__":
    header = ["Waveform", "Offset, water", "Plain: step, impulse", "Wrapped", "`predict`", "Flags"]
    for cells in (header, ["---"] * len(header), *(row(*case) for case in CASES)):
        print("|", " | ".join(cells), "|")
