"""Which references serve, and why the others do not."""

import numpy as np
import pytest

from csemrt._engine.engine import Engine
from tests.rig import synthetic
from tests.rig.magnetotellurics import (
    FLOOR,
    REFERENCES,
    Scene,
    add_excursion,
    minute_of,
    receding,
    rms,
)

THREE = ("R1", "R2", *REFERENCES, "REF3")


def faults_by_minute(scene):
    """What the last selection in each minute held against the channels, over all stations."""
    engine, faults = Engine(scene.settings(), live=False), {}
    for block in scene.blocks(60):
        engine.push(block)
    engine.finish()
    for interval, selection in engine.reference_syncs[0].take_selections("REF1"):
        faults[minute_of(interval)] = dict.fromkeys(selection.spiked, "spikes") | selection.faults
    return faults


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 0.01])
def test_a_reference_that_hears_the_transmitter_is_set_aside(size):
    """At the smaller size, its line lies beneath the MT."""
    scene = Scene(18, stations=THREE, tf=lambda t, f: size * receding(t, f)).leak("REF3")
    errors = scene.errors()
    assert set(errors.references) == {REFERENCES}
    assert rms(errors.over_limit) < 1.4


def test_nothing_is_cleaned_with_an_only_reference_that_hears_it():
    assert set(Scene(5, stations=("R1", "REF1")).leak("REF1").errors(0).references) == {None}


def _hear(samples, scene, during):
    samples[during] += 0.3 * synthetic.signal(scene.times(), scene.tf)[during]


def _go_flat(samples, scene, during):
    samples[during] = 3e-7


def _fall_silent(samples, scene, during):
    samples[during] = np.nan


def _spike(samples, scene, during):
    samples[np.flatnonzero(during)[::130]] += 1e6 * FLOOR


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "faults"),
    [
        (_hear, {4: "hears_transmitter", 5: "hears_transmitter"}),
        (_go_flat, {4: "flat"}),
        (_fall_silent, {4: "silent"}),
        (_spike, {4: "spikes"}),
    ],
)
def test_a_faulty_channel_is_set_aside_for_its_reason_and_taken_back(spoil, faults):
    scene = Scene(16, stations=THREE)
    spoil(scene.data["REF3"]["X"], scene, scene.during(480, 660))
    found = faults_by_minute(scene)
    assert found[6] == found[15] == {}
    assert found[9] == faults
    assert rms(scene.errors(8).over_limit) < 1.5


def test_no_reference_is_blamed_for_the_end_of_the_recording():
    assert not any(faults for minute, faults in faults_by_minute(Scene(3.3)).items() if minute > 0)


def test_of_two_references_the_one_that_hears_the_transmitter_goes():
    assert set(Scene(6).leak("REF2").errors(2).references) == {("REF1",)}


def test_one_spike_costs_a_reference_only_its_windows():
    scene = Scene(12, stations=("R1", "R2", *REFERENCES))
    before = scene.errors(11)
    add_excursion(scene.data["REF2"]["Y"], scene.times() - 690, "one sample")
    after = scene.errors(11)
    assert faults_by_minute(scene)[11] == {3: "spikes"}
    assert set(after.references) == {REFERENCES}
    assert rms(after.cleaned - before.cleaned) < 0.6 * rms(before.cleaned)


def test_a_storm_is_not_taken_for_a_fault():
    def nothing(t, freq_hz):
        return 0 * t * freq_hz

    calm, storm = (Scene(14, strength=strength, tf=nothing) for strength in (10, 3000))
    rise = np.clip((calm.times() - 600) / 30, 0, 1)
    for station in "R1", *REFERENCES:
        for name, samples in calm.data[station].items():
            samples += rise * (storm.data[station][name] - samples)
    errors = calm.errors(11)
    assert set(errors.references) == {REFERENCES}
    assert rms(errors.cleaned) < 0.05 * rms(errors.raw)


def test_a_spare_serves_until_the_transmitter_comes_near_and_never_itself():
    scene = Scene(16, stations=("R1", "R2", "REF1"))
    far = scene.during(-np.inf, 720)
    for samples in scene.data["R2"].values():
        samples -= synthetic.signal(scene.times(), scene.tf) * far
    used = {
        (stack.station, minute_of(stack)): stack.channels["X"].cleaned.references
        for stack in scene.stacks(scene.settings(spares=["R2"]))
        if stack.station != "REF1" and minute_of(stack) > 2
    }
    assert used["R1", 10] == ("REF1", "R2")
    assert used["R1", 12] == used["R1", 15] == ("REF1",)
    assert used["R2", 10] == used["R2", 15] == ("REF1",)
