"""A daemon that is killed or stopped carries on as if it had not been."""

import random
import time
from dataclasses import replace
from itertools import pairwise

import pytest

from csemrt._store.reader import StoreReader
from csemrt._store.rotation import RawFileRotator
from tests.rig.daemon import Daemon, receiver
from tests.rig.delivery import (
    MINUTE,
    RATE_HZ,
    Courier,
    assert_same_stacks,
    before,
    clean_stacks,
    contents,
    recording,
    settle,
    stored_blocks,
    stored_stacks,
)
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("disorder", [0, 40])
def test_random_kills_lose_no_acknowledged_block_and_change_no_stack(tmp_path, disorder):
    rng, stations = random.Random(disorder), ("R1", "R2")
    blocks = recording(20, stations)
    # Each block is sent up to so many seconds late, and one in a hundred far later.
    delays = [disorder * rng.random() * (10 if rng.random() < 0.01 else 1) for _ in blocks]
    order = sorted(range(len(blocks)), key=lambda i: blocks[i].end_ns + delays[i] * NS)
    sent = [blocks[i] for i in order]
    cuts = [0, *sorted(rng.sample(range(len(sent)), 4)), len(sent)]
    with Daemon(tmp_path, "router", receivers=[receiver(name) for name in stations]) as daemon:
        courier = Courier(daemon)
        for first, stop in pairwise(cuts):
            middle = rng.randint(first, stop)
            courier.send(sent[first:middle])
            time.sleep(rng.choice([0, 0, 1.1]))  # with a checkpoint in between, or without
            courier.send(sent[middle:stop])
            time.sleep(rng.choice([0.01, 0.05, 0.1, 0.4]))
            daemon.kill()
            courier.collect()
            assert contents(courier.acknowledged) <= stored_blocks(daemon, ("TX", *stations))
            daemon.start()
            courier.resend()
        courier.deliver()
        settle(daemon)
    assert stored_blocks(daemon, ("TX", *stations)) == contents(blocks)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


def test_a_restart_publishes_what_was_owed_with_no_more_data(tmp_path):
    blocks = recording(6)
    with Daemon(tmp_path, "router") as daemon:
        Courier(daemon).deliver(blocks)
        daemon.kill()
        daemon.start()
        daemon.stack(T0 + 5 * MINUTE)
        settle(daemon)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


def test_the_stack_that_a_kill_cuts_through_is_whole_the_first_time(tmp_path):
    blocks = recording(5)
    cut = before(blocks, 210)
    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[:cut])
        daemon.status(lambda status: status["counters"]["blocks"] == cut)
        daemon.status()
        daemon.kill()
        daemon.start()
        since = len(daemon.heard)
        courier.deliver(blocks[cut:])
        running = daemon.wait("running", lambda m: m["end_ns"] > T0 + 210 * NS, since)
        stack = daemon.stack(T0 + 3 * MINUTE)
    assert running["channels"]["Ex"]["windows"] == 15
    assert (stack["revision"], stack["channels"]["Ex"]["flags"]) == (0, [])


def test_a_clean_stop_gives_out_the_open_stack_and_the_next_run_completes_it(tmp_path):
    blocks = recording(3)
    cut = before(blocks, 100)
    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[:cut])
        daemon.stop()
        assert "gap" in stored_stacks(daemon)["R1", T0 + MINUTE]["channels"]["Ex"]["flags"]
        assert not list(daemon.data_dir.glob("raw/open_*"))
        daemon.start()
        courier.deliver(blocks[cut:])
        daemon.stack(T0 + MINUTE, revision=1)
        settle(daemon)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


def test_jittered_times_stay_on_one_grid_across_a_kill(tmp_path):
    rng, blocks = random.Random(1), recording(4)
    jitter_ns = round(0.2 * NS / RATE_HZ)
    sent = blocks[:2] + [
        replace(block, t0_ns=block.t0_ns + rng.randint(-jitter_ns, jitter_ns))
        for block in blocks[2:]
    ]
    with Daemon(tmp_path, "router") as daemon:
        courier = Courier(daemon)
        courier.deliver(sent[:100])
        daemon.status(lambda status: status["counters"]["blocks"] == 100)
        courier.deliver(sent[100:130])
        daemon.kill()
        daemon.start()
        courier.deliver(sent[124:])
        settle(daemon)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))


def test_a_restart_reads_only_what_came_after_the_checkpoint(tmp_path):
    """So that start-up does not grow with the hours stored."""
    blocks = recording(10)
    with Daemon(tmp_path, "router") as daemon:
        Courier(daemon).deliver(blocks)
        daemon.status(lambda status: status["counters"]["blocks"] == len(blocks))
        daemon.status()
        daemon.kill()
    with StoreReader(daemon.data_dir) as store:
        rotator = RawFileRotator(store.raw_dir, {})
        assert len(list(rotator.left_after({}))) == len(blocks)
        assert list(rotator.left_after(store.state("checkpoint")["marks"])) == []
