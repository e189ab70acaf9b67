"""How much noise goes, and that the error bars tell the truth about what is left."""

import numpy as np
import pytest

from tests.rig import adelaide
from tests.rig.magnetotellurics import (
    EXCURSIONS,
    FLOOR,
    LIMIT,
    REFERENCES,
    Errors,
    Scene,
    add_excursion,
    minute_of,
    rms,
)

RECEIVERS = tuple(f"R{number}" for number in range(1, 7))
FLEET = (*RECEIVERS, *REFERENCES)
FEW = ("R1", "R2", *REFERENCES)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [2, 100])
def test_ten_minutes_of_towing_bring_the_error_near_the_instruments_limit(strength):
    errors = Errors.join(Scene(22, seed, strength, FLEET).errors() for seed in range(2))
    assert set(errors.references) == {REFERENCES}
    # The references' own noise alone makes it √1.5 under strong MT.
    assert rms(errors.over_limit) <= 1.35
    assert 0.8 <= errors.bars_over_error.min() <= errors.bars_over_error.max() <= 1.35


def test_a_receiver_that_sees_no_mt_is_not_made_worse():
    errors = Scene(16, stations=FLEET, deaf=RECEIVERS).errors(from_minute=0)
    assert errors.references[-1] == REFERENCES
    assert (rms(errors.cleaned, (0, 1)) <= 1.05 * rms(errors.raw, (0, 1))).all()


def test_a_quiet_period_trains_for_the_very_first_stack():
    scene = Scene(11, stations=FLEET, on_s=596)
    stacks = scene.stacks()
    assert rms(scene.errors(10, stacks).over_limit) < 1.6
    quiet = next(s for s in stacks if s.station == "R1" and minute_of(s) == 8).channels["X"]
    assert quiet.cleaned is None
    assert "transmitter_off" in quiet.flags


def test_references_get_raw_stacks_and_raw_values_do_not_change():
    scene = Scene(3)
    plain = scene.stacks(scene.settings().narrowed(REFERENCES))
    plain += scene.stacks(scene.settings(mt=None).narrowed(["R1"]))
    raw = {(s.station, s.start_ns): s.channels["X"].tf for s in plain}
    for stack in scene.stacks():
        np.testing.assert_allclose(stack.channels["X"].tf, raw[stack.station, stack.start_ns])
        if minute_of(stack):
            assert (stack.channels["X"].cleaned is None) == (stack.station in REFERENCES)


def test_units_and_sample_rates_do_not_matter():
    scene = Scene(14, stations=FEW, rates_hz={"R2": 62.5, "REF1": 40.0, "REF2": 31.25})
    before = scene.errors()
    scene.data["REF1"]["X"] *= 1e9
    scene.data["REF2"]["Y"] *= -1e-6
    after = scene.errors()
    np.testing.assert_allclose(after.cleaned, before.cleaned, rtol=1e-5)
    assert rms(after.over_limit) < 1.5


def test_magnetic_references_clean_electric_receivers():
    errors = Scene(16, stations=FEW, strength=30, redness=1.5, impedance=True).errors()
    assert errors.gain_db[:, 0].min() > 20
    assert 0.7 < rms(errors.bars_over_error) < 1.35


def test_a_third_and_fourth_source_are_removed_too():
    stations = ("R1", "R2", *REFERENCES, "REF3", "REF4")
    errors = Scene(16, stations=stations, sources=4).errors()
    assert rms(errors.over_limit) < 2.0


@pytest.mark.slow
def test_training_follows_a_receiver_that_is_turned():
    scene = Scene(32, stations=FEW, tf=lambda t, freq_hz: 0 * t * freq_hz)
    x, y = scene.data["R1"].values()
    later = scene.during(600, np.inf)
    x[later], y[later] = y[later], -x[later]
    stacks = scene.stacks()
    turned = scene.errors(10, stacks)
    assert rms(turned.cleaned[:16:2]) < 1.1 * rms(turned.raw[:16:2])
    assert rms(scene.errors(27, stacks).over_limit) < 1.5


@pytest.mark.slow
def test_a_steady_line_beside_the_harmonics_biases_nothing():
    scene = Scene(14, stations=FEW, strength=30, impedance=True)
    before = scene.errors()
    scene.data["REF1"]["X"] += 1000 * FLOOR * np.sin(2 * np.pi * scene.times())
    after = scene.errors()
    assert set(after.references) == {REFERENCES}
    assert (np.abs(after.cleaned - before.cleaned) < LIMIT).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"method": "myer-mean"}, {"stack_s": 20}, {"stack_s": 8}, {"stack_s": 300}]
)
def test_other_methods_and_stack_lengths_gain_too(settings):
    scene = Scene(15, stations=FEW, redness=1, tf=lambda t, freq_hz: 1e-13 + 0 * t * freq_hz)
    errors = scene.errors(5, scene.stacks(scene.settings(**settings)))
    assert rms(errors.cleaned[..., 0]) < 0.05 * rms(errors.raw[..., 0])


@pytest.mark.slow
@pytest.mark.parametrize("shape", EXCURSIONS)
def test_an_excursion_on_the_only_reference_makes_nothing_worse(shape):
    scene = Scene(14, stations=("R1", "R2", "R3", "REF1"), deaf=("R3",))
    for start_s in 200, 745:  # in training, and in cleaning
        add_excursion(scene.data["REF1"]["X"], scene.times() - start_s, shape)
    errors = scene.errors()
    for receiver in range(3):
        assert (rms(errors.cleaned[receiver::3], 0) < 1.122 * rms(errors.raw[receiver::3], 0)).all()
    assert rms(errors.cleaned[:2] / LIMIT) < 3.5  # the training has not been spoilt


@pytest.mark.slow
def test_real_noise_falls_by_12_db_even_with_an_excursion(field_data):
    receiver, reference, t = adelaide.recordings(field_data)
    add_excursion(reference[:, 0], t - 1225, "burst of 10 s")
    gain_db = adelaide.errors(receiver, reference, t).gain_db
    assert np.median(gain_db[:2]) >= 12
    assert gain_db.min() > -1
