"""Live, killed and restarted, and reprocessed: three ways to the same whole messages."""

import random
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import csemrt
from tests.rig.daemon import Daemon, receiver, write_survey
from tests.rig.delivery import Courier, assert_same_message, settle, stored_stacks
from tests.rig.magnetotellurics import Scene
from tests.rig.navigation import fix
from tests.rig.stored import store_blocks, store_results
from tests.rig.synthetic import NS

pytestmark = pytest.mark.slow

MINUTES, COUNTS_PER_V_M = 7, 1e9
CHANNELS = [
    {"name": name, "kind": "electric", "azimuth_deg": azimuth, "scale": 1 / COUNTS_PER_V_M}
    for name, azimuth in (("X", 20.0), ("Y", 110.0))
]
PLACE = {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}
RECEIVERS = [
    receiver("R1", CHANNELS, position=PLACE),
    receiver("R2", CHANNELS, towed=True),
    receiver("REF1", CHANNELS, position=PLACE | {"east_m": 9000.0}),
]
LINES = [{"name": "L1", "start": "2026-03-01T06:02:00Z"}]
FEATURES = {
    "plain": {},
    "mt": {"mt": {"references": ["REF1"], "least_range_m": 4700.0, "wait_s": 0.5}},
    "time_domain": {"time_domain": {"bandwidth_hz": 4.0}},
}


def records(rng):
    """Blocks of every type and fixes, each after the time at which it is sent. Some are late."""
    blocks = Scene(MINUTES, rng.randrange(100), stations=("R1", "R2", "REF1")).blocks(4)
    for block in blocks:
        if block.station != "TX":
            counts = np.round(block.data * COUNTS_PER_V_M * rng.choice([1] * 150 + [1e4]))
            dtype = rng.choice(["<i2", "<i4", "<f4", "<f8"])
            limits = np.iinfo(dtype) if dtype[1] == "i" else np.finfo(dtype)
            block = replace(block, data=counts.clip(limits.min, limits.max).astype(dtype))
        yield block.end_ns + rng.choice([0] * 30 + [3, 10, 70, 200]) * NS, block
    for t_s in range(-20, 60 * MINUTES + 20, 10):
        for station, behind_m in ("TX", 0), ("R2", 500):
            each = fix(t_s, 4000.0 + 1.5 * t_s - behind_m, rng.gauss(40, 3), station)
            yield each.t_ns + rng.choice([0] * 6 + [20, 100, 400]) * NS, each


def run(folder, tables, sent, rng, kills):
    """The stored stacks. Clients are left with the same, and see no revision in two forms."""
    cuts = [0, *sorted(rng.sample(range(len(sent)), kills)), len(sent)]
    with Daemon(folder, "router", **tables) as daemon:
        courier = Courier(daemon)
        for first, stop in pairwise(cuts):
            if first:
                time.sleep(rng.choice([0, 0.02, 0.1, 0.5]))
                daemon.kill()
                daemon.start()
                courier.resend()
            for start in range(first, stop, 40):
                courier.deliver()
                courier.send(sent[start : min(start + 40, stop)])
        courier.deliver()
        settle(daemon)
        daemon.stop()
        published = [body for kind, _, body in daemon.listen() if kind == "stack"]
    seen, stored = {}, stored_stacks(daemon)
    for stack in published:
        key = stack["station"], stack["start_ns"], stack["revision"]
        assert_same_message(stack, seen.setdefault(key, stack), str(key))
    if not kills:
        assert {(*key, stack["revision"]) for key, stack in stored.items()} <= seen.keys()
    return stored


@pytest.mark.parametrize("features", FEATURES)
def test_live_equals_killed_and_restarted_equals_reprocessed(tmp_path, features, seed=0):
    rng = random.Random(f"{features} {seed}")
    sent = [record for _, record in sorted(records(rng), key=lambda pair: pair[0])]
    tables = {"receivers": RECEIVERS, "lines": LINES, **FEATURES[features]}
    survey = csemrt.load_survey(write_survey(tmp_path / "offline", **tables))
    store_blocks(survey.data_dir, [each for each in sent if isinstance(each, csemrt.Block)])
    store_results(survey.data_dir, [each for each in sent if isinstance(each, csemrt.Fix)])
    csemrt.process(survey)
    expected = stored_stacks(survey)
    located = [stack for stack in expected.values() if stack["rotated"]]
    assert len(located) >= 3 * MINUTES
    for kills in 0, 3:
        got = run(tmp_path / str(kills), tables, sent, rng, kills)
        assert got.keys() == expected.keys()
        for key, stack in expected.items():
            assert_same_message(got[key], stack, f"{kills} kills: {key}")
