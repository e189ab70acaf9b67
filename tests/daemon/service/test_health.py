"""Alarms, the roll-up, and ``csemrt status``."""

import json
import resource
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice

import pytest

from csemrt.client import Subscriber
from tests.rig.command import csemrt
from tests.rig.daemon import PATIENCE_S, Daemon, receiver, wait_for
from tests.rig.delivery import Courier, alarm, before, limit_writes, recording
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


def test_health_is_ok_from_start_up_and_the_exit_status_follows_it(tmp_path):
    with Daemon(tmp_path, "router") as daemon:
        blocks, courier = iter(recording(12, block_s=0.512)), Courier(daemon)
        assert daemon.wait("status")["health"] == "ok"
        with ThreadPoolExecutor(1) as thread:
            asking = thread.submit(csemrt, "status", daemon.survey, "--json")
            while not wait([asking], 0.1).done:
                courier.send([next(blocks), next(blocks)])
        assert json.loads(asking.result().stdout)["health"] == "ok"
        daemon.status(lambda status: alarm(status, "silent", "R1"))
        assert "R1 has sent nothing" in csemrt("status", daemon.output, status=1).stdout
        limit_writes(daemon, 0)
        daemon.status(lambda status: status["health"] == "failed")
        assert csemrt("status", daemon.survey, status=2).stdout.startswith("failed: 0 of 2 streams")
        limit_writes(daemon, resource.RLIM_INFINITY)
        daemon.status(lambda status: status["health"] == "degraded")
    assert "no daemon is running" in csemrt("status", daemon.survey, status=3).stderr
    history = json.loads(csemrt("status", daemon.survey, "--history", "--json").stdout)
    (full,) = (entry for entry in history if entry["code"] == "disk_full")
    assert full["since_ns"] < full["until_ns"]


def test_clipping_and_gaps_raise_alarms_on_their_own_station_and_clear(tmp_path):
    blocks = recording(5, ("R1", "R2", "R3"))
    limit = 2 * max(abs(block.data).max() for block in blocks if block.station == "R1")
    start, stop, seen = (before(blocks, seconds) for seconds in (100, 110, 130))
    spoilt = [
        replace(block, data=(10 * block.data).clip(-limit, limit))
        if block.station == "R1"
        else block
        for block in blocks[start:stop]
        if block.station != "R2"
    ]
    channel = {"name": "Ex", "kind": "electric", "full_scale": limit}
    receivers = [receiver(name, [channel]) for name in ("R1", "R2", "R3")]
    with Daemon(tmp_path, "router", receivers=receivers) as daemon:
        courier = Courier(daemon)
        courier.deliver([*blocks[:start], *spoilt, *blocks[stop:seen]])
        status = daemon.status(lambda s: alarm(s, "clipped", "R1") and alarm(s, "gap", "R2"))
        streams = status["streams"]
        assert (streams["R1"]["clipped"], streams["R3"]["clipped"]) == (["Ex"], [])
        assert (streams["R2"]["gaps"], streams["R2"]["missing_s"]) == (1, pytest.approx(10.24))
        assert {a["code"] for a in status["alarms"] if a["station"] == "R3"} <= {"silent"}
        assert status["health"] == streams["R1"]["health"] == "degraded"
        courier.deliver(blocks[seen:])
        daemon.status(lambda s: not (alarm(s, "clipped", "R1") or alarm(s, "gap", "R2")))

        sent_ns = time.time_ns()
        last = next(block for block in blocks if block.station == "R3")
        courier.deliver([replace(last, t0_ns=sent_ns - 100 * NS - (last.end_ns - last.t0_ns))])
        taken_s = (time.time_ns() - sent_ns) / NS
        status = daemon.status(lambda s: s["streams"]["R3"]["end_ns"] == sent_ns - 100 * NS)
        assert 100 - 0.1 <= status["streams"]["R3"]["latency_s"] <= 100 + taken_s + 0.1


def test_streams_that_flow_but_cannot_be_stacked_are_not_called_ok(tmp_path):
    names = "NAMED", "EARLY", "DECLARED", "R1"
    receivers = [receiver(name) for name in names]
    receivers[2]["clock"] = {"synced": datetime(2026, 3, 1, tzinfo=UTC), "offset_s": 3600.0}

    def spoil(block):
        if block.station == "NAMED":
            return replace(block, channels=("EX",))
        ahead_ns = 3600 * NS * (block.station in ("EARLY", "DECLARED"))
        return replace(block, t0_ns=block.t0_ns + ahead_ns)

    blocks = (
        spoil(block)
        for block in recording(60, names)
        if not (block.station == "TX" and 100 < (block.t0_ns - T0) / NS < 110)
    )
    with Daemon(tmp_path, "router", receivers=receivers) as daemon:
        seen = {}

        def all_raised():
            daemon.send(islice(blocks, 50))
            seen.update({(a["code"], a["station"]): a["text"] for a in daemon.status()["alarms"]})
            return {"missing_channel", "out_of_step", "no_current"} <= {code for code, _ in seen}

        wait_for(all_raised, "the alarms")
    assert seen["missing_channel", "NAMED"] == "NAMED has sent no channel named Ex: it sends EX"
    assert "s ahead of the current's" in seen["out_of_step", "EARLY"]
    assert "R1" in seen["no_current", "TX"]
    assert {code for code, name in seen if name in ("DECLARED", "R1")} <= {"silent"}


def test_a_broker_does_not_show_a_dead_daemon_as_well(tmp_path, broker):
    with Daemon(tmp_path, outputs=[broker.link]) as daemon:
        with Subscriber(broker.url, kinds=["status"]) as client:
            assert client.receive(PATIENCE_S)
        daemon.kill()
    assert "no status came" in csemrt("status", broker.url, "--timeout", 1, status=3).stderr
