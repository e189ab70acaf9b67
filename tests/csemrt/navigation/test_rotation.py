import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt._core.settings import Sensor, Site
from csemrt._navigation.navigator import Navigator
from csemrt._navigation.rotation import RotationInput, rotate
from csemrt._processing.steps import apply_steps
from tests.rig.navigation import channel, fix, stack

INLINE, CROSSLINE, DOWN = 3 + 1j, -1 + 2j, 5 - 4j


def seen(sensor, heading_deg):
    angle, dip = np.radians([sensor.azimuth_deg - heading_deg, sensor.dip_deg])
    return (INLINE * np.cos(angle) + CROSSLINE * np.sin(angle)) * np.cos(dip) + DOWN * np.sin(dip)


def electric(*directions):
    return tuple(Sensor(f"E{i}", "electric", *each) for i, each in enumerate(directions))


@given(st.floats(0, 360), st.floats(30, 150), st.floats(0, 360), st.floats(-30, 30))
def test_the_field_is_recovered_from_skewed_and_tilted_channels(first, skew, heading, dip):
    for sensors in (
        electric((first,), (first + skew,)),
        electric((first, dip), (first + 90,), (0, 90)),
    ):
        channels = {
            s.name: channel(seen(s, heading), cleaned=(seen(s, heading), 1)) for s in sensors
        }
        [result] = rotate([RotationInput(sensors, channels, heading)])
        np.testing.assert_allclose(result["E_inline"].tf, INLINE)
        np.testing.assert_allclose(result["E_crossline"].cleaned.tf, CROSSLINE)


def test_variances_rotate_by_squared_coefficients():
    channels = {"E0": channel(var=1.0, outliers=(3,)), "E1": channel(var=9.0, flags=("gap",))}
    [result] = rotate([RotationInput(electric((0,), (90,)), channels, 120.0)])
    np.testing.assert_allclose(result["E_inline"].var, 0.25 * 1 + 0.75 * 9)
    np.testing.assert_allclose(result["E_crossline"].var, 0.75 * 1 + 0.25 * 9)
    assert (result["E_inline"].outliers, result["E_inline"].flags) == ((3,), ("gap",))


def test_variances_match_the_scatter_with_skewed_and_parallel_channels():
    rng = np.random.default_rng(1)
    sensors, sigmas = electric((10,), (10,), (60,)), (1.0, 2.0, 0.5)
    requests = [
        RotationInput(
            sensors,
            {
                sensor.name: channel(sigma * rng.normal(size=4), sigma**2)
                for sensor, sigma in zip(sensors, sigmas, strict=True)
            },
            100.0,
        )
        for _ in range(1000)
    ]
    inline = [result["E_inline"] for result in rotate(requests)]
    assert np.var([each.tf.real for each in inline]) == pytest.approx(inline[0].var[0], rel=0.07)


def test_parallel_channels_resolve_nothing():
    channels = {"E0": channel(), "E1": channel()}
    assert rotate([RotationInput(electric((90,), (271,)), channels, 0.0)]) == [{}]


def test_a_dead_twin_and_a_bad_vertical_channel_do_no_harm():
    sensors = electric((0,), (0,), (90,), (0, 90))
    channels = {s.name: channel(seen(s, 40)) for s in sensors}
    channels |= {"E1": channel(np.nan, windows=0), "E3": channel(np.nan, flags=("clipped",))}
    [result] = rotate([RotationInput(sensors, channels, 40.0)])
    np.testing.assert_allclose(result["E_inline"].tf, INLINE)
    assert result["E_inline"].flags == ()


@pytest.mark.parametrize(("turns", "heading_in_frame"), [(False, 70), (True, 70 - 55)])
def test_the_channels_of_a_towed_receiver_may_turn_with_it(turns, heading_in_frame):
    sensors = electric((0,), (90,))
    navigator = Navigator("TX", {"R1": Site(sensors=sensors, turns=turns)})
    navigator.add(fix(30, 0.0, azimuth_deg=70.0))
    navigator.add(fix(30, -500.0, station="R1", azimuth_deg=55.0))
    channels = {s.name: channel(seen(s, heading_in_frame)) for s in sensors}
    [result] = apply_steps([stack(30, channels=channels)], navigator)
    np.testing.assert_allclose(result.rotated["E_inline"].tf, INLINE)
