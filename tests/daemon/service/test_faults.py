"""The faults that streams have, sent to a real daemon on plain sockets: one to each receiver."""

import random
from dataclasses import replace
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest

from tests.rig import synthetic
from tests.rig.daemon import Daemon, frames, receiver, tf_of, wait_for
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
from tests.rig.synthetic import HARMONICS, NS, T0

pytestmark = pytest.mark.slow

MINUTES = 5
SAMPLE_NS = round(NS / RATE_HZ)
HIT = 48  # the block that a fault strikes, 90 s in
HARMLESS = "TWICE", "OVERLAP", "SHUFFLED", "LATE", "JITTER", "AHEAD"
EXACT = "OFFGRID", "DRIFT", "FAST"
DAY_S = 86_400
JUNK = {"t0_ns": 2**63}, {"rate_hz": float("nan")}, {"data": b"\0" * 7}, {"dtype": "O"}


def delayed(t, freq_hz):
    return 1e-12 * np.exp(-2j * np.pi * freq_hz * 0.01)


def exact_streams():
    """Noiseless, on awkward clocks. DRIFT has run 12 ppm fast for a day, which is 1.04 s."""
    clocks = {"OFFGRID": (RATE_HZ, 0.4 / RATE_HZ), "DRIFT": (RATE_HZ, 0), "FAST": (150.0, 0)}
    for name, (rate_hz, shift_s) in clocks.items():
        own = synthetic.times(rate_hz, -8 + shift_s, 60 * MINUTES + 14)
        true = (own + DAY_S) / (1 + 12e-6) - DAY_S if name == "DRIFT" else own
        yield synthetic.cut(name, {"Ex": synthetic.signal(true, delayed)}, own, rate_hz, 1.0)


def schedule(blocks):
    """Pairs of the time to send a block, and the block."""
    rng = random.Random(3)
    for block in blocks:
        if block.station == "TX":
            yield block.end_ns, block
    for stream in exact_streams():
        yield from ((block.end_ns, block) for block in stream)
    field = [block for block in blocks if block.station == "R1"]
    for index, block in enumerate(field):

        def to(station, late_s=0.0, block=block, **changes):
            return block.end_ns + late_s * NS, replace(block, station=station, **changes)

        hit, t0_ns = index == HIT, block.t0_ns
        yield to("R1")
        yield from (to("TWICE"), to("TWICE", rng.choice([0, 3, 70])))
        more = [later.data[:1] for later in field[index + 1 : index + 2]]
        yield to("OVERLAP", data=np.vstack([block.data, *more]))
        yield to("SHUFFLED", 5 * rng.random())
        yield to("LATE", 1000 * hit)
        yield to("JITTER", t0_ns=t0_ns + round(SAMPLE_NS * rng.uniform(-0.2, 0.2)) * (index > 0))
        yield to("AHEAD")
        yield to("MISSING", data=block.data[:-1] if hit else block.data)
        yield to("NAN", data=np.vstack([block.data[:-1], [np.nan]]) if hit else block.data)
        yield to("STEP", t0_ns=t0_ns - round(2 * RATE_HZ) * SAMPLE_NS * (index >= HIT))
        yield to("HALF")
        if not HIT <= index < HIT + 60:
            yield to("HALF", channels=("Ey",))
        if hit:
            yield to("AHEAD", t0_ns=t0_ns + 200_000 * NS)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    blocks = recording(MINUTES)
    sent = [block for _, block in sorted(schedule(blocks), key=lambda pair: pair[0])]
    names = "R1", "MISSING", "NAN", "STEP", "OFFGRID", "FAST", *HARMLESS
    clock = {"synced": datetime.fromtimestamp(T0 // NS - DAY_S, UTC), "drift_ppm": 12.0}
    receivers = [*map(receiver, names), receiver("HALF", ("Ex", "Ey"))]
    receivers.append(receiver("DRIFT", clock=clock))
    with Daemon(tmp_path_factory.mktemp("faults"), "router", receivers=receivers) as daemon:
        courier = Courier(daemon)
        courier.send(sent[:500])
        topic, payload = frames(blocks[0])
        for _ in range(50):
            for change in JUNK:
                daemon.sender.send_multipart(frames(blocks[0], **change))
            daemon.sender.send_multipart([topic, payload[:-9]])
            daemon.sender.send_multipart([topic, payload, b""])
        courier.deliver(sent[500:-1])
        for name in "HALF", "LATE":
            daemon.stack(T0 + (MINUTES - 1) * MINUTE, name)
        courier.deliver(sent[-1:])
        daemon.stack(T0 + MINUTE, "LATE", revision=1)
        settle(daemon)
        daemon.last = daemon.status(lambda status: status["counters"]["blocks"] == len(sent))
    daemon.sent, daemon.stored, daemon.clean = sent, stored_stacks(daemon), blocks
    return daemon


def minutes_of(stacks, station, minutes=range(MINUTES)):
    return {("", T0 + m * MINUTE): stacks[station, T0 + m * MINUTE] for m in minutes}


def ex(run, station, minute):
    return run.stored[station, T0 + minute * MINUTE]["channels"]["Ex"]


@pytest.mark.parametrize("station", ["R1", *HARMLESS])
def test_disorder_gives_the_stacks_of_clean_data(run, station):
    expected = minutes_of(clean_stacks(run, run.clean), "R1")
    assert_same_stacks(minutes_of(run.stored, station), expected)


@pytest.mark.parametrize("station", EXACT)
def test_an_awkward_clock_gives_the_true_phase(run, station):
    for stack in minutes_of(run.stored, station).values():
        np.testing.assert_allclose(tf_of(stack), delayed(0, np.array(HARMONICS) / 4), rtol=1e-4)


def test_only_what_late_data_change_is_revised(run):
    def revisions(station):
        return [stack["revision"] for stack in minutes_of(run.stored, station).values()]

    assert revisions("LATE") == [0, 1, 0, 0, 0]
    for station in "R1", "TWICE", "OVERLAP", "JITTER", "AHEAD":
        assert revisions(station) == [0] * MINUTES, station


@pytest.mark.parametrize("station", ["MISSING", "NAN"])
def test_one_bad_sample_costs_only_the_windows_that_touch_it(run, station):
    assert "gap" in ex(run, station, 1)["flags"]
    assert 15 - 3 <= ex(run, station, 1)["windows"] < 15
    others = 0, 2, 3, 4
    assert_same_stacks(*(minutes_of(run.stored, name, others) for name in (station, "R1")))


def test_a_silent_channel_does_not_hold_up_its_neighbour(run):
    given = (body for kind, name, body in run.heard if (kind, name) == ("stack", "HALF"))
    first = next(stack for stack in given if stack["start_ns"] == T0 + 2 * MINUTE)
    assert (first["revision"], first["channels"]["Ey"]["windows"]) == (0, 0)
    assert np.isnan(first["channels"]["Ey"]["re"]).all()
    np.testing.assert_allclose(tf_of(first), tf_of(run.stored["R1", T0 + 2 * MINUTE]), 1e-6)


def test_a_clock_that_steps_back_is_flagged_both_versions_are_kept_and_it_recovers(run):
    assert "clock_step" in ex(run, "STEP", 1)["flags"]
    assert (ex(run, "STEP", 3)["flags"], ex(run, "STEP", 3)["windows"]) == ([], 15)
    assert stored_blocks(run, ["STEP"]) == contents(b for b in run.sent if b.station == "STEP")


def test_junk_is_counted_and_its_sender_named_without_flooding_the_log(run):
    assert run.last["counters"]["refused"] == 50 * (len(JUNK) + 2)
    lines = [line for line in run.log.splitlines() if "message refused" in line]
    assert len(JUNK) + 2 <= len(lines) < 30
    assert all('sender="127.0.0.1' in line for line in lines)


def test_the_status_counts_each_streams_own_faults(run):
    streams = run.last["streams"]

    def having(key):
        return {name for name, stream in streams.items() if stream[key]}

    assert having("gaps") == {"MISSING", "HALF"}
    assert streams["MISSING"]["missing_s"] == pytest.approx(1 / RATE_HZ)
    assert having("timing_faults") == {"STEP", "AHEAD"}
    assert having("late") == {"LATE", "SHUFFLED"}
    assert "TWICE" in having("repeats")


def test_a_sender_that_restarts_its_numbers_has_each_block_taken_once(tmp_path):
    blocks, acknowledged = recording(2), []
    seqs = [index % before(blocks, 40) for index in range(len(blocks))]
    with Daemon(tmp_path, "router") as daemon:
        for block, seq in zip(blocks, seqs, strict=True):
            daemon.sender.send_multipart(frames(block, seq=seq))

        def all_acknowledged():
            while daemon.sender.poll(0):
                acknowledged.extend(msgpack.unpackb(daemon.sender.recv_multipart()[1])["seq"])
            return len(acknowledged) >= len(seqs)

        wait_for(all_acknowledged)
    assert sorted(acknowledged) == sorted(seqs)
    assert stored_blocks(daemon) == contents(blocks)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))
