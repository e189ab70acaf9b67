"""MT subtraction in the real daemon: late and faulty references, restarts and reprocessing."""

import json
import time

import numpy as np
import pytest

from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, receiver, wait_for
from tests.rig.delivery import MINUTE, Courier, before, clean_stacks, stored_stacks
from tests.rig.magnetotellurics import REFERENCES, Scene, receding, rms
from tests.rig.navigation import send_fix
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow

PATIENT = 600  # seconds: no test's reference is late because the machine is busy


def daemon_for(scene, folder, **mt):
    names = [name for name in scene.data if name != "TX"]
    mt |= {"references": [name for name in names if name.startswith("REF")]}
    return Daemon(folder, "router", receivers=[receiver(name, "XY") for name in names], mt=mt)


def cleaned(stack):
    return stack["channels"]["X"]["cleaned"]


def numbers(values):
    return np.array(values["re"]) + 1j * np.array(values["im"])


def differing(daemon, expected, minutes):
    """The stored stacks whose cleaned values are not those of one pass through the engine."""

    def same(found, wanted):
        if not (found and wanted):
            return not (found or wanted)
        return (
            list(found["references"]) == list(wanted["references"])
            and np.allclose(numbers(found), numbers(wanted), 1e-7, 0)
            and np.allclose(found["var"], wanted["var"], 1e-6, 0)
        )

    stored = stored_stacks(daemon)
    return [
        (station, (start_ns - T0) // MINUTE)
        for (station, start_ns), stack in expected.items()
        if T0 <= start_ns < T0 + minutes * MINUTE
        if (station, start_ns) not in stored
        or not same(cleaned(stored[station, start_ns]), cleaned(stack))
    ]


def revisions(daemon):
    return [b for kind, _, b in daemon.listen() if kind == "stack" and b["revision"]]


def alarms(status):
    return {
        (a["code"], a["station"]): a["text"] for a in status["alarms"] if a["code"][:3] == "mt_"
    }


def test_stacks_running_stacks_and_status_show_the_gain_and_process_agrees(tmp_path):
    scene = Scene(11)
    with daemon_for(scene, tmp_path, wait_s=PATIENT) as daemon:
        assert daemon.status()["mt"]["receivers"]["R1"]["state"] == "untrained"
        Courier(daemon).deliver(scene.blocks())
        stack = daemon.stack(T0 + 10 * MINUTE)
        running = daemon.wait(
            "running", lambda m: (m["station"], m["end_ns"]) == ("R1", stack["end_ns"])
        )
        assert cleaned(daemon.stack(T0 + 10 * MINUTE, "REF1")) is None
        status = daemon.status()
    true = receding(630, np.array(stack["freqs_hz"]))
    assert cleaned(stack)["references"] == list(REFERENCES)
    assert rms(numbers(cleaned(stack)) - true) < 0.1 * rms(numbers(stack["channels"]["X"]) - true)
    np.testing.assert_allclose(numbers(cleaned(running)), numbers(cleaned(stack)), rtol=1e-9)

    assert not alarms(status)
    assert {each["state"] for each in status["mt"]["references"].values()} == {"trusted"}
    training = status["mt"]["receivers"]["R1"]
    figures = training["channels"]["X"]
    assert (training["state"], training["cleaning"]) == ("trained", True)
    assert min(figures["coherence"]) > 0.99
    assert min(figures["removed_db"]) > 18
    assert figures["rank"] >= 2
    assert json.loads(csemrt("process", daemon.survey, "--json").stdout)["changed"] == 0


def test_a_reference_that_is_slightly_late_costs_no_revision(tmp_path):
    scene = Scene(3)
    blocks = sorted(scene.blocks(4), key=lambda b: b.end_ns + 20 * NS * (b.station == "REF2"))
    cut = next(n for n, b in enumerate(blocks) if b.end_ns > T0 + 132 * NS)
    with daemon_for(scene, tmp_path) as daemon:
        daemon.send(blocks[:cut])  # all that the second stack needs, but for REF2
        time.sleep(0.5)
        daemon.send(blocks[cut:])
        assert cleaned(daemon.stack(T0 + MINUTE))["references"] == list(REFERENCES)
        daemon.stack(T0 + 2 * MINUTE)
        assert not [stack for stack in revisions(daemon) if stack["station"] == "R1"]


@pytest.mark.parametrize("restart", [False, True])
def test_a_reference_that_is_minutes_late_holds_nothing_up(tmp_path, restart):
    scene = Scene(6, stations=("R1", "REF1"))
    blocks = scene.blocks()
    late = [b for b in blocks if b.station == "REF1" and b.end_ns > T0 + 175 * NS]
    with daemon_for(scene, tmp_path) as daemon:
        courier = Courier(daemon)
        courier.deliver(b for b in blocks if not any(b is each for each in late))
        first = daemon.stack(T0 + 5 * MINUTE)
        assert (first["revision"], cleaned(first)) == (0, None)
        if restart:
            wait_for(lambda: ("R1", first["start_ns"]) in stored_stacks(daemon), "the disk")
            daemon.kill()
            daemon.start()
        courier.deliver(late)
        assert cleaned(daemon.stack(T0 + 5 * MINUTE, revision=1))["references"] == ["REF1"]
        expected = clean_stacks(daemon, blocks)
        wait_for(lambda: not differing(daemon, expected, 6), "the revisions")


def test_a_reference_that_keeps_sending_from_far_behind_raises_an_alarm(tmp_path):
    scene = Scene(4, stations=("R1", "REF1"))
    reference = scene.blocks(0.2, ["REF1"])
    with daemon_for(scene, tmp_path) as daemon:
        daemon.send([reference.pop(0), *scene.blocks(20, ["TX", "R1"])])

        def alarmed():
            daemon.send([reference.pop(0)] if reference else [])
            time.sleep(0.1)
            statuses = (body for kind, _, body in daemon.listen() if kind == "status")
            return next((s for s in statuses if ("mt_late", "REF1") in alarms(s)), None)

        state = wait_for(alarmed, "the alarm")["mt"]["references"]["REF1"]
    assert state["state"] == "late"
    assert 30 <= state["behind_s"] <= 260


def test_training_survives_a_kill_and_a_stop(tmp_path):
    scene = Scene(8)
    blocks = scene.blocks()
    cuts = before(blocks, 200), before(blocks, 400)
    with daemon_for(scene, tmp_path, wait_s=PATIENT) as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: cuts[0]])
        daemon.kill()
        daemon.start()
        courier.deliver(blocks[cuts[0] : cuts[1]])
        daemon.stop()
        daemon.start()
        courier.deliver(blocks[cuts[1] :])
        last, expected = daemon.stack(T0 + 7 * MINUTE), clean_stacks(daemon, blocks)
        wait_for(lambda: not differing(daemon, expected, 8), "the stacks of one pass")
    assert last["revision"] == 0
    wanted = cleaned(expected["R1", T0 + 7 * MINUTE])
    np.testing.assert_allclose(numbers(cleaned(last)), numbers(wanted), rtol=1e-7)


def test_two_daemons_that_share_references_give_what_one_would(tmp_path):
    scene = Scene(4, stations=("R1", "R2", *REFERENCES))
    whole = clean_stacks(daemon_for(scene, tmp_path), scene.blocks())
    for station, block_s in ("R1", 7), ("R2", 31):
        names = station, *REFERENCES
        tables = {"receivers": [receiver(n, "XY") for n in names], "mt": {"references": REFERENCES}}
        with Daemon(tmp_path / station, "router", **tables) as daemon:
            Courier(daemon).deliver(scene.blocks(block_s, ("TX", *names)))
            own = {key: stack for key, stack in whole.items() if key[0] == station}
            wait_for(lambda: not differing(daemon, own, 4), "the stacks of one daemon")  # noqa: B023


def test_alarms_say_why_a_reference_is_set_aside_and_clear_when_it_recovers(tmp_path):
    scene = Scene(10, stations=("R1", *REFERENCES, "REF3"))
    spoilt = scene.during(180, 310)
    scene.leak("REF3", 0.3 * spoilt)
    scene.data["REF2"]["Y"][spoilt] = 0
    blocks = scene.blocks()
    with daemon_for(scene, tmp_path, wait_s=PATIENT) as daemon:
        courier = Courier(daemon)
        courier.deliver(blocks[: before(blocks, 312)])
        assert cleaned(daemon.stack(T0 + 4 * MINUTE))["references"] == list(REFERENCES)
        expected = {("mt_hears_transmitter", "REF3"), ("mt_flat", "REF2")}
        status = daemon.status(lambda status: alarms(status).keys() == expected)
        assert alarms(status)["mt_flat", "REF2"].startswith("REF2 Y is set aside")
        assert status["mt"]["references"]["REF3"]["state"] == "set_aside"
        courier.deliver(blocks[before(blocks, 312) :])
        assert cleaned(daemon.stack(T0 + 9 * MINUTE))["references"] == [*REFERENCES, "REF3"]
        daemon.status(lambda status: not alarms(status))


def test_a_reference_is_set_aside_by_its_range_even_if_the_fix_comes_late(tmp_path):
    scene = Scene(3)
    place = {"position": {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}}
    tables = {
        "receivers": [
            receiver("R1", "XY"),
            receiver("REF1", "XY"),
            receiver("REF2", "XY", **place),
        ],
        "mt": {"references": REFERENCES, "least_range_m": 10_000.0, "wait_s": PATIENT},
    }
    with Daemon(tmp_path, "router", **tables) as daemon:
        Courier(daemon).deliver(scene.blocks())
        assert cleaned(daemon.stack(T0 + 2 * MINUTE))["references"] == list(REFERENCES)
        for t_s, east_m in (50, 10_020.0), (110, 9_990.0):
            send_fix(daemon, t_s, east_m=east_m, north_m=0.0)
        key = "R1", T0 + 2 * MINUTE
        wait_for(lambda: key in stored_stacks(daemon), "the disk")
        wait_for(
            lambda: cleaned(stored_stacks(daemon)[key])["references"] == ["REF1"], "a revision"
        )
    assert cleaned(stored_stacks(daemon)["R1", T0 + MINUTE])["references"] == list(REFERENCES)
    identity = stored_stacks(daemon)[key]["settings_id"]
    mt = json.loads(csemrt("settings", daemon.survey, identity).stdout)["engine"]["mt"]
    assert (mt["least_range_m"], mt["too_near"]) == (10_000, None)
