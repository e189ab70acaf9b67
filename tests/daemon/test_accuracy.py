"""Known answers, through the running process and over both transports."""

from functools import cache

import empymod
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from tests.rig.daemon import receiver, tf_of
from tests.rig.scarborough import MINUTES, scarborough_tow
from tests.rig.synthetic import HARMONICS, NS, T0, cut, in_order, signal, times
from tests.rig.transports import through_daemon

pytestmark = pytest.mark.slow

FREQS_HZ = np.array(HARMONICS) / 4
MINUTE = 60 * NS


@pytest.fixture(params=["zmq", "mqtt"])
def via(request):
    """The broker, or None for ZeroMQ."""
    return request.getfixturevalue("broker") if request.param == "mqtt" else None


def modelled(ranges_m):
    """Inline Ex over the canonical reservoir, as [frequency, range]."""
    return empymod.dipole(
        [0, 0, 950],
        [ranges_m, np.zeros(len(ranges_m)), 1000],
        [0, 1000, 2000, 2100],
        [2e14, 0.3, 1, 100, 1],
        FREQS_HZ,
        verb=1,
    )


@cache
def towing_out():
    """``tf(t, freq_hz)`` of a tow at 1 m/s from 1.5 km."""
    t = np.arange(-20.0, 220, 10)
    curves = dict(zip(FREQS_HZ, modelled(1500 + t), strict=True))
    return lambda at, freq_hz: CubicSpline(t, curves[freq_hz])(at)


def recording(station, rate_hz, tf=None, block_s=1.0, noise=0.0):
    t = times(rate_hz, -12, 192)
    samples = signal(t, tf) + noise * np.random.default_rng(1).normal(size=len(t))
    return cut(station, {"Ex" if tf else "I": samples}, t, rate_hz, block_s)


def test_a_tow_matches_empymod_at_every_rate_and_a_delay_is_a_phase_lag(tmp_path, via):
    rates_hz = {"A": 10.0, "B": 31.3, "C": 62.5, "D": 150.0}
    streams = [recording(name, rate_hz, towing_out()) for name, rate_hz in rates_hz.items()]
    t = times(62.5, -12, 192)
    streams.append(cut("late", {"Ex": signal(t - 0.01)}, t, 62.5))
    stations = [*rates_hz, "late"]
    *stacks, late = through_daemon(
        tmp_path,
        in_order(recording("TX", 100.0), *streams),
        [(name, T0 + k * MINUTE) for name in rates_hz for k in range(3)] + [("late", T0)],
        via,
        receivers=[receiver(name) for name in stations],
    )
    expected = np.tile(modelled(np.array([1530.0, 1590, 1650])).T, (4, 1))
    # The requirement is 1 %.
    np.testing.assert_allclose([tf_of(stack) for stack in stacks], expected, rtol=1e-3)
    assert not any(stack["channels"]["Ex"]["flags"] for stack in stacks)
    np.testing.assert_allclose(np.angle(tf_of(late), deg=True), -3.6 * FREQS_HZ, atol=1e-3)


@pytest.mark.parametrize("period_s", [0.05, 1.0, 4.0])
def test_a_real_receivers_channels_have_their_known_ratios(tmp_path, via, field_data, period_s):
    h2, e1, h1, e2 = np.loadtxt(field_data / "phoenix/sine_20hz.csv", delimiter=",", skiprows=1).T
    t = np.arange(len(h2)) / 150
    stacks = through_daemon(
        tmp_path,
        in_order(cut("TX", {"I": h2}, t, 150), cut("R1", {"E1": e1, "H1": h1, "E2": e2}, t, 150)),
        [("R1", T0 + k * MINUTE) for k in range(6)],
        via,
        transmitter={"length_m": 1.0, "period_s": period_s},
        processing={"harmonics": [round(20 * period_s)]},
        receivers=[receiver(channels=("E1", "H1", "E2"))],
    )
    known = {"E1": (0.99916, -179.992), "H1": (0.99988, -0.001), "E2": (0.99920, -179.991)}
    for channel, (size, phase_deg) in known.items():
        ratio = np.array([tf_of(s, channel) for s in stacks]) / np.exp(1j * np.radians(phase_deg))
        np.testing.assert_allclose(abs(ratio), size, rtol=1e-4)
        np.testing.assert_allclose(np.angle(ratio, deg=True), 0, atol=0.01)
        assert not any(stack["channels"][channel]["flags"] for stack in stacks)


def test_a_real_surveys_curves_come_back_from_under_real_noise(tmp_path, via, field_data):
    blocks, tf = scarborough_tow(field_data)
    stacks = through_daemon(
        tmp_path, blocks, [("R1", T0 + k * MINUTE) for k in range(MINUTES)], via
    )
    true = np.array([tf(30 + 60 * np.arange(MINUTES), freq_hz) for freq_hz in FREQS_HZ]).T
    error = np.array([tf_of(stack) for stack in stacks]) - true
    sigma = np.sqrt([stack["channels"]["Ex"]["var"] for stack in stacks])
    z = np.abs([error.real, error.imag]) / sigma
    relative = abs(error / true)
    print(
        f"median error: first ten minutes {np.median(relative[:10]):.2%}, "
        f"last ten {np.median(relative[-10:]):.2%}; "
        f"within 1σ {np.mean(z < 1):.1%}, 2σ {np.mean(z < 2):.1%}, 3σ {np.mean(z < 3):.1%}"
    )
    assert np.median(relative[:10]) < 0.01
    assert np.mean(z < 2) > 0.9
    assert np.mean(z < 1) < 0.85


def test_stacks_depend_on_neither_transport_nor_speed_nor_block_size(tmp_path, broker):
    def stacks(name, block_s, **options):
        blocks = in_order(
            recording("TX", 62.5, block_s=block_s, noise=0.1),
            recording("R1", 31.3, towing_out(), block_s, noise=1e-8),
        )
        wanted = [("R1", T0 + k * MINUTE) for k in range(3)]
        found = through_daemon(tmp_path / name, blocks, wanted, **options)
        return [[tf_of(stack), stack["channels"]["Ex"]["var"]] for stack in found]

    plain = stacks("plain", 1.0)
    np.testing.assert_allclose(stacks("mqtt", 0.23, broker=broker), plain, rtol=1e-6)
    np.testing.assert_allclose(stacks("slow", 7.0, pause_s=0.05), plain, rtol=1e-6)
    np.testing.assert_allclose(stacks("whole", 300.0), plain, rtol=1e-6)
