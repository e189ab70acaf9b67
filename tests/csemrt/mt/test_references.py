"""Cleaned stacks depend on the samples alone, however and whenever those arrive."""

import gc
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pytest

from csemrt._engine import epoch, references, subtraction, training
from csemrt._engine.engine import Engine, reach_ns
from csemrt._engine.epoch import EngineOutput
from tests.rig.magnetotellurics import REFERENCES, Scene, minute_of
from tests.rig.synthetic import NS, T0, stack_all

pytestmark = pytest.mark.slow

SCENE = Scene(5, stations=("R1", "R2", *REFERENCES))


def cleaned(stacks, minutes=range(1, 5)):
    """The last value given for each receiver and minute."""
    return {
        (stack.station, minute_of(stack)): stack.channels["Y"].cleaned
        for stack in stacks
        if stack.station not in REFERENCES and minute_of(stack) in minutes
    }


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        assert found[key].references == value.references
        np.testing.assert_allclose(found[key].tf, value.tf, rtol=1e-9)
        np.testing.assert_allclose(found[key].var, value.var, rtol=1e-7)


@pytest.fixture(scope="module")
def expected():
    return cleaned(SCENE.stacks())


def delayed(block_s, **lags_s):
    blocks = SCENE.blocks(block_s)
    return sorted(blocks, key=lambda block: block.end_ns + lags_s.get(block.station, 0) * NS)


def add(total, output):
    for name in "stacks", "running", "stale", "amended":
        getattr(total, name).extend(getattr(output, name))


def run(engine, blocks, impatient=False, every=1):
    total = EngineOutput()
    for count, block in enumerate(blocks, 1):
        engine.push(block)
        if count % every == 0 or count == len(blocks):
            add(total, engine.advance())
            (mt,) = engine.reference_syncs
            if impatient and mt.waiting_for:
                mt.give_up(mt.waiting_for)
    total.stale = [span for span in total.stale if span.start_ns >= T0]
    return total


@pytest.mark.parametrize(("block_s", "every", "lag_s"), [(3.3, 23, 0), (13, 1, 15), (100, 3, 400)])
def test_references_that_are_waited_for_cost_no_revision(expected, block_s, every, lag_s):
    output = run(Engine(SCENE.settings()), delayed(block_s, REF2=lag_s), every=every)
    assert_same(cleaned(output.stacks), expected)
    assert not output.amended
    assert not output.stale
    on_the_minute = [stack for stack in output.running if (stack.start_ns - T0) % (60 * NS) == 0]
    assert_same(cleaned(on_the_minute), expected)
    assert all(cleaned([stack]).get(("R1", 3), True) for stack in output.running)


def in_turns(engine, blocks, most_windows, every):
    """Blocks come between turns, too, while stations are transformed or trained but not stacked."""
    total = EngineOutput()
    for count, block in enumerate(blocks, 1):
        engine.push(block)
        if count % every == 0:
            add(total, engine.advance(most_windows))
    while engine.busy:
        add(total, engine.advance(most_windows))
    return total


@pytest.mark.parametrize(("most_windows", "every"), [(1, 1), (3, 1), (480, 2), (480, 7)])
def test_work_done_in_turns_gives_the_same_stacks(expected, most_windows, every):
    output = in_turns(Engine(SCENE.settings(), new=True), delayed(1), most_windows, every)
    assert_same(cleaned(output.stacks), expected)
    whole = run(Engine(SCENE.settings(), new=True), delayed(1), every=50)
    for kind in "stacks", "running":
        found, wanted = ([(s.station, s.end_ns) for s in getattr(o, kind)] for o in (output, whole))
        assert sorted(found) == sorted(wanted)
    assert not output.amended
    assert not output.stale


def test_a_turn_either_trains_or_stacks(monkeypatch):
    engine, fit, fits = Engine(SCENE.settings(), new=True), training.fit_transfer, []
    monkeypatch.setattr(training, "fit_transfer", lambda *given: fits.append(1) or fit(*given))
    trainings = 0
    for block in delayed(1):
        engine.push(block)
        while engine.busy:
            output = engine.advance(480)
            receivers = [s for s in output.running if s.station not in REFERENCES]
            assert not (fits and receivers)
            trainings += len(fits)
            fits.clear()
    assert trainings >= 5


def test_samples_that_come_between_training_and_stacking_are_learnt_from(expected):
    engine, blocks = Engine(SCENE.settings(), new=True), delayed(1)
    (late,) = (b for b in blocks if (b.station, b.t0_ns) == ("R1", T0 + 119 * NS))
    before = [b for b in blocks if b.end_ns <= T0 + 122 * NS and b is not late]
    run(engine, before, every=50)
    for block in blocks:
        if block.end_ns == T0 + 123 * NS:
            engine.push(block)
    for _ in "transform", "train":
        assert not engine.advance(480).stacks
    output = run(engine, [late, *(b for b in blocks if b.end_ns > T0 + 123 * NS)], every=50)
    assert_same(cleaned(output.stacks), expected)


def test_after_a_pause_of_all_stations_the_references_are_waited_for_again(expected):
    engine, blocks = Engine(SCENE.settings()), SCENE.blocks(40)
    run(engine, [block for block in blocks if block.end_ns < T0 + 115 * NS], every=100)
    for station in engine.stations:
        engine.silence(station)
    engine.advance()
    rest = [block for block in blocks if block.end_ns > T0 + 115 * NS]
    output = run(engine, sorted(rest, key=lambda block: block.station == "REF2"), every=10)
    assert_same(cleaned(output.stacks), expected)
    assert not output.amended


@pytest.mark.parametrize("late", [("REF2",), REFERENCES])
def test_a_late_reference_holds_nothing_up_and_each_stack_is_amended(expected, late):
    blocks = delayed(20, **dict.fromkeys(late, 130))
    output = run(Engine(SCENE.settings()), blocks, impatient=True)
    at_first = {value and value.references for value in cleaned(output.stacks).values()}
    assert at_first == ({None} if late == REFERENCES else {("REF1",)})
    assert_same(cleaned(output.amended), expected)
    assert not output.stale


def test_a_block_that_comes_a_little_late_makes_its_stack_stale_but_not_the_next(expected):
    blocks = SCENE.blocks(4)
    (place,) = (n for n, b in enumerate(blocks) if (b.station, b.t0_ns) == ("REF1", T0 + 112 * NS))
    blocks.insert(place + 25, blocks.pop(place))
    output = run(Engine(SCENE.settings()), blocks, every=10)
    assert {(span.station, minute_of(span)) for span in output.stale} == {
        ("R1", 1), ("R2", 1), ("REF1", 1),
    }  # fmt: skip
    assert_same(cleaned(output.stacks, [2, 3, 4]), {k: v for k, v in expected.items() if k[1] > 1})


def test_samples_that_the_engine_missed_make_all_that_learns_from_them_stale():
    engine, blocks = Engine(SCENE.settings()), SCENE.blocks(10)
    lost = next(b for b in blocks if (b.station, b.t0_ns) == ("R2", T0 + 72 * NS))
    blocks.remove(lost)
    half = 2 * len(blocks) // 3
    run(engine, [*blocks[:half], lost], every=5)
    (mt,) = engine.reference_syncs
    (missed_span,) = (span for span in mt.take_missed() if not span.opening)
    assert missed_span[:3] == ("R2", lost.t0_ns, lost.end_ns)
    assert [(name, minute_of(i)) for name, i in mt.invalidate(missed_span)] == [
        ("R2", 1),
        ("R2", 2),
    ]
    stale = run(engine, blocks[half:], every=5).stale
    assert [(span.station, minute_of(span)) for span in stale] == [("R2", 3), ("R2", 4)]


def test_a_stack_is_the_same_from_its_own_reach_of_samples_and_without_other_receivers():
    scene = Scene(22, stations=("R1", "R2", *REFERENCES))
    whole = cleaned((s for s in scene.stacks() if s.station == "R2"), [20])
    settings, start_ns = scene.settings().narrowed(["R2"]), T0 + 1200 * NS
    before_ns, after_ns = reach_ns(settings)
    blocks = [b for b in scene.blocks(4) if -before_ns < b.end_ns - start_ns < after_ns + 4 * NS]
    assert_same(cleaned(stack_all(settings, blocks), [20]), whole)


def arrays_in(root):
    seen, queue = {}, [root]
    while queue:
        each = queue.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen[id(each)] = each
            queue += gc.get_referents(each)
    return sum(isinstance(each, np.ndarray) for each in seen.values())


def test_memory_stops_growing(monkeypatch):
    monkeypatch.setattr(references, "_KEPT_WINDOWS", 300)  # so that the bounds are soon reached
    monkeypatch.setattr(references, "_MOST_RUNS", 4)
    monkeypatch.setattr(epoch, "_CURRENT_WINDOWS", 300)
    monkeypatch.setattr(training, "_MOST_SEGMENTS", 24)
    monkeypatch.setattr(subtraction, "_MOST_SELECTIONS", 4)
    scene = Scene(10, stations=("R1", "REF1"))
    engine, sizes = Engine(scene.settings(), live=False), []
    blocks = [block for block in scene.blocks(600) if block.t0_ns < T0]
    for lap in range(8):
        for block in blocks:
            engine.push(replace(block, t0_ns=block.t0_ns + lap * 600 * NS))
        engine.advance()
        sizes.append(arrays_in(engine))
    assert sizes[-1] <= 1.02 * sizes[-4], sizes
