"""A survey shared between two daemons by a broker, and sent ashore by a bridge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.rig.broker import Broker, bridge_to, mqtt_client
from tests.rig.daemon import Daemon, receiver, tf_of, wait_for
from tests.rig.magnetotellurics import REFERENCES, Scene
from tests.rig.synthetic import NS, T0
from tests.rig.transports import publish, wait_until_subscribed

pytestmark = pytest.mark.slow

HALVES = {"port": ("R1", "R2"), "starboard": ("R3", "R4")}
STATIONS = (*HALVES["port"], *HALVES["starboard"], *REFERENCES)
XY = ("X", "Y")
MINUTES = 5
WANTED = {(station, T0 + 60 * NS * minute) for station in STATIONS for minute in range(MINUTES)}
MT = {"references": REFERENCES, "wait_s": 60}


def stacks_in(heard):
    return {(b["station"], b["start_ns"]): b for kind, _, b in list(heard) if kind == "stack"}


def half(folder, broker, name):
    references = [receiver(station, XY, publish=name == "port") for station in REFERENCES]
    return Daemon(
        folder / name,
        survey={"daemon": name},
        receivers=[*(receiver(station, XY) for station in HALVES[name]), *references],
        mt=MT,
        inputs=[broker.link | {"only_listed": True}],
        outputs=[broker.link],
    )


def test_two_daemons_publish_the_stacks_of_one_and_no_station_twice(tmp_path):
    blocks = Scene(MINUTES, stations=STATIONS).blocks(block_s=4)
    with Daemon(tmp_path / "one", receivers=[receiver(s, XY) for s in STATIONS], mt=MT) as one:
        one.send(blocks)
        wait_for(lambda: stacks_in(one.listen()).keys() >= WANTED, "one daemon's stacks")
    with (
        Broker(tmp_path) as broker,
        half(tmp_path, broker, "port") as port,
        half(tmp_path, broker, "starboard") as starboard,
        mqtt_client(broker, "stack", "running", "status") as (client, heard),
    ):
        for daemon in port, starboard:
            wait_until_subscribed(client, daemon)
        publish(client, blocks)
        wait_for(lambda: stacks_in(heard).keys() >= WANTED, "two daemons' stacks")
        statuses = {"port": port.status(), "starboard": starboard.status()}

    names = {status["run_id"]: name for name, status in statuses.items()}
    assert {(topic, names[body["run_id"]]) for _, topic, body in heard} == {
        *((name, name) for name in HALVES),
        *((station, name) for name, stations in HALVES.items() for station in stations),
        *((station, "port") for station in REFERENCES),
    }
    assert [status["counters"]["unknown_station"] for status in statuses.values()] == [0, 0]
    expected, shared = stacks_in(one.heard), stacks_in(heard)
    for key in WANTED:
        ours, theirs = (stacks[key]["channels"]["X"] for stacks in (shared, expected))
        assert shared[key]["settings_id"] == expected[key]["settings_id"]
        assert_allclose(tf_of(shared[key], "X"), tf_of(expected[key], "X"), rtol=1e-6)
        assert_allclose(ours["var"], theirs["var"], rtol=1e-6)
        assert bool(ours["cleaned"]) == bool(theirs["cleaned"])
        for part in ("re", "im", "var") if theirs["cleaned"] else ():
            assert_allclose(ours["cleaned"][part], theirs["cleaned"][part], rtol=1e-6)
    assert shared["R3", T0 + 240 * NS]["channels"]["X"]["cleaned"]


def test_the_bridge_sends_only_stacks_and_status_and_outlasts_an_outage(tmp_path):
    for name in "ship", "shore":
        (tmp_path / name).mkdir()
    with (
        Broker(tmp_path / "shore") as shore,
        Broker(tmp_path / "ship", bridge_to(shore.port)) as ship,
        Daemon(
            tmp_path,
            receivers=[receiver("R1", XY)],
            inputs=[ship.link],
            outputs=[ship.link | {"status_every_s": 3}],
        ) as daemon,
        mqtt_client(ship) as (client, _),
    ):
        blocks = Scene(2, stations=["R1"]).blocks(block_s=4)
        before = [block for block in blocks if block.t0_ns < T0 + 80 * NS]
        wait_until_subscribed(client, daemon)
        with mqtt_client(shore, "+") as (_, heard):
            publish(client, before)
            wait_for(lambda: ("R1", T0) in stacks_in(heard), "a stack ashore")
            wait_for(lambda: sum(kind == "status" for kind, _, _ in heard) > 2, "three statuses")
        assert {kind for kind, _, _ in heard} == {"stack", "status"}
        assert np.diff([body["n"] for kind, _, body in heard if kind == "status"])[-1] == 3

        shore.stop()
        publish(client, [block for block in blocks if block not in before])
        daemon.stack(T0 + 60 * NS)
        shore.start()
        with mqtt_client(shore, "stack") as (_, heard):
            wait_for(lambda: ("R1", T0 + 60 * NS) in stacks_in(heard), "the stack of the outage")
