"""What a survey file declares is undone in the stacks."""

import numpy as np
import pytest

from csemrt._survey.load import load_survey
from tests.rig.daemon import receiver, write_survey
from tests.rig.synthetic import HARMONICS, NS, T0, cut, in_order, signal, stack_all, times

FREQS_HZ = np.array(HARMONICS) / 4
T = times(62.5)


def earth(t, freq_hz):
    return 1e-12 * np.exp(-(1 + 1j) * np.sqrt(freq_hz))


def stack_of(folder, current, field, start_ns=T0, **tables):
    settings = load_survey(write_survey(folder, **tables)).settings
    blocks = in_order(cut("TX", {"I": current}, T, 62.5, 20), cut("R1", {"Ex": field}, T, 62.5, 20))
    return next(s for s in stack_all(settings, blocks) if s.start_ns == start_ns).channels["Ex"]


def with_channel(**keys):
    return [receiver(channels=[{"name": "Ex", "kind": "electric", **keys}])]


def test_scales_dipole_polarity_and_lag(tmp_path):
    logged = -signal(T + 0.03) / 0.5  # the antenna's current follows this by 30 ms
    stack = stack_of(
        tmp_path,
        logged,
        signal(T, earth) * 10 / 1e-9,
        transmitter={"scale": 0.5, "polarity": -1, "lag_s": 0.03},
        receivers=with_channel(scale=1e-9, dipole_m=10.0),
    )
    np.testing.assert_allclose(stack.tf, earth(0, FREQS_HZ), rtol=1e-5)


@pytest.mark.parametrize(("unit", "sign"), [("deg", "lead"), ("deg", "lag"), ("rad", "lead")])
def test_a_sensors_response_is_divided_out(tmp_path, unit, sign):
    def high_pass(freq_hz):
        return 40 * 1j * freq_hz / (0.5 + 1j * freq_hz)

    freqs_hz = np.geomspace(0.01, 20, 60)
    phase = np.angle(high_pass(freqs_hz), deg=unit == "deg") * (1 if sign == "lead" else -1)
    rows = [f"{f},{abs(high_pass(f))},{p}" for f, p in zip(freqs_hz, phase, strict=True)]
    header = ["# units: V/V", f"# phase: {sign}", f"freq_hz,amplitude,phase_{unit}"]
    (tmp_path / "sensor.csv").write_text("\n".join(header + rows))
    field = signal(T, lambda t, freq_hz: earth(t, freq_hz) * high_pass(freq_hz))
    stack = stack_of(tmp_path, signal(T), field, receivers=with_channel(calibration="sensor.csv"))
    np.testing.assert_allclose(stack.tf, earth(0, FREQS_HZ), rtol=2e-3)


@pytest.mark.parametrize("method", ["robust", "myer-mean", "myer-median"])
@pytest.mark.parametrize(("idle_a", "off_s"), [(0.0, 28), (0.05, 30)])
def test_nothing_is_divided_by_a_transmitter_that_is_off(tmp_path, method, idle_a, off_s):
    rng = np.random.default_rng(3)
    on = off_s > T
    current = signal(T) * on + idle_a * rng.normal(size=len(T))
    field = signal(T, earth) * on + 1e-11 * rng.normal(size=len(T))
    half, off = (
        stack_of(tmp_path, current, field, start_ns, processing={"method": method})
        for start_ns in (T0, T0 + 60 * NS)
    )
    assert "transmitter_off" in half.flags
    np.testing.assert_allclose(half.tf, earth(0, FREQS_HZ), rtol=0.01)
    assert "transmitter_off" in off.flags
    assert np.isnan(off.tf).all()
    assert off.windows == 0
