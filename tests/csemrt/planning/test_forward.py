import numpy as np
import pytest

from csemrt.planning._forward import dense_transfer_function, transfer_function
from csemrt.planning._model import CANONICAL, MYER_FIG_6, Antenna, Layer, Model, Sea
from csemrt.planning._studies import anomaly_map, towing_bias

MU_0 = 4e-7 * np.pi


def whole_space(length_m):
    return Model(Sea(1e5, 1.0), (Layer(1.0),), Antenna(length_m=length_m, altitude_m=50))


@pytest.mark.parametrize("offset_m", [0, 60, 150, 1000])
def test_a_wire_at_zero_frequency_obeys_coulomb_and_biot_savart(offset_m):
    model, ends = whole_space(200), offset_m - np.array([100.0, -100.0])
    r, sign = np.hypot(ends, 50), np.array([1, -1])
    expected = {
        "inline": sign @ (ends / r**3) / (4 * np.pi * 200),
        "vertical": sign @ (50 / r**3) / (4 * np.pi * 200),
        # Under a current that flows forwards, the field points to port.
        "crossline": MU_0 * sign @ (ends / r) / (4 * np.pi * 200 * 50),
    }
    for component, value in expected.items():
        found = transfer_function(model, 1e-5, offset_m, component)[0, 0]
        assert found == pytest.approx(value, rel=2e-3, abs=1e-15), component


def test_the_field_of_myers_model():
    tf = transfer_function(MYER_FIG_6, 0.75, 1000)[0, 0]
    assert abs(tf) == pytest.approx(2.561e-11, rel=1e-3, abs=0)
    assert np.angle(tf, deg=True) == pytest.approx(-77.6, abs=0.1)


def test_vertical_resistivity_counts():
    # At zero frequency, the surface field of a half-space goes as √(ρh ρv), under any thin sea.
    def field(layer):
        model = Model(Sea(1.0, 1e4), (layer,), Antenna(altitude_m=0.1))
        return abs(transfer_function(model, 1e-5, 2000, exact=True)[0, 0])

    assert field(Layer(1.0, vertical_ohm_m=4.0)) / field(Layer(1.0)) == pytest.approx(2, rel=0.01)


def test_splined_frequencies_are_as_good_as_modelled_ones():
    freqs_hz, offsets_m = np.arange(1, 300) / 30, [1000, 4000, 9000]
    exact = transfer_function(CANONICAL, freqs_hz[::7], offsets_m, exact=True)
    error = np.abs(dense_transfer_function(CANONICAL, freqs_hz, offsets_m)[::7] - exact)
    assert (error < 2e-3 * np.abs(exact).max(axis=0)).all()


@pytest.mark.parametrize(
    ("stack_s", "range_m", "freq_hz", "percent", "degrees"),
    [(60, 700, 0.75, 0.59, 0.17), (120, 1000, 0.75, 1.42, 0.39), (180, 1500, 3.25, 1.21, 2.59)],
)
def test_towing_bias_check_values(stack_s, range_m, freq_hz, percent, degrees):
    bias = towing_bias(MYER_FIG_6, stack_s, np.array([freq_hz]), np.array([range_m]))[0, 0]
    assert 100 * (abs(bias) - 1) == pytest.approx(percent, abs=0.005)
    assert np.angle(bias, deg=True) == pytest.approx(degrees, abs=0.005)


@pytest.mark.slow
def test_the_anomalies_are_as_connell_and_key_describe_them():
    offsets_m = np.arange(1, 21) * 1e3
    spectral, step, impulse = (
        anomaly_map(CANONICAL, domain, offsets_m, 1e-15)
        for domain in ("frequency", "step", "impulse")
    )
    assert 3 < np.nanmax(spectral.ratio) < 10
    assert np.nanmax(np.abs(spectral.ratio[spectral.axis > 3] - 1)) < 0.1
    assert np.nanmax(impulse.ratio) > np.nanmax(step.ratio) > 3
    assert np.nanmax(np.abs(step.ratio[step.axis < 0.1] - 1)) < 0.1
    # A step that has settled is the field at zero frequency.
    settled = np.abs(transfer_function(CANONICAL, 1e-5, offsets_m[:4])[0])
    np.testing.assert_allclose(step.amplitude[-1, :4], settled, rtol=0.02)
