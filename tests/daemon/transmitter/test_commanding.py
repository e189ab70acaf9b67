"""An operator at ``csemrt tx``, with the real daemon and the simulator or the emulator."""

import json
import os
import socket
import stat
import subprocess
from contextlib import chdir, contextmanager

import numpy as np
import pytest

from csemrt_daemon._simulate.scene import scene_of
from csemrt_daemon._survey.load import load_setup
from csemrt_daemon._transmitter.control import ask
from csemrt_drivers._simulator.simulation import Simulation
from tests.rig.command import CSEMRT, csemrt
from tests.rig.daemon import Daemon, free_port, tf_of
from tests.rig.synthetic import NS, T0


@contextmanager
def running(*args):
    with subprocess.Popen([*CSEMRT, *map(str, args)], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def tx(daemon, verb, *args):
    return json.loads(csemrt("tx", verb, daemon.survey, *args, "--json").stdout)


def state(daemon, condition):
    return daemon.status(lambda status: condition(status["transmitter"]))["transmitter"]


def alarmed(daemon, code, raised=True):
    daemon.status(lambda status: (code in [a["code"] for a in status["alarms"]]) == raised)


def test_the_simulators_fields_follow_what_the_operator_schedules(tmp_path):
    keys = {
        "waveform": "D",
        "driver": {"name": "simulator", "url": f"tcp://127.0.0.1:{free_port()}"},
        "pace": {"poll_s": 0.1, "lead_s": 20.0},
    }
    quiet = "--noise", 0, "--mt", 0, "--speed", 20, "--start", T0
    with (
        Daemon(tmp_path, transmitter=keys, processing={"stack_s": 32.0}) as daemon,
        running("simulate", daemon.survey, *quiet),
    ):
        alarmed(daemon, "tx_disarmed")
        assert state(daemon, lambda s: s["measured"])["measured"]["current_a"] == 0
        tx(daemon, "arm")
        first = daemon.wait("stack", lambda s: s["channels"]["Ex"]["windows"] == 8)
        tx(daemon, "set", "--waveform", "cox", "--period", 2, "--harmonics", "1,3")
        second = daemon.wait(
            "stack", lambda s: s["period_s"] == 2 and s["channels"]["Ex"]["windows"] == 16
        )
        change = state(daemon, lambda s: s["running"]["waveform"] == "cox")["running"]
        stopped = tx(daemon, "off")
        after = state(daemon, lambda s: s["measured"]["t_ns"] > stopped["t_ns"] + 5 * NS)
    assert (stopped["running"]["waveform"], stopped["armed"]) == ("off", False)
    assert after["measured"]["current_a"] == 0
    truth = Simulation(scene_of(load_setup(daemon.survey).survey, T0))
    for stack in first, second:
        centre_ns = (stack["start_ns"] + stack["end_ns"]) // 2
        (expected,) = truth.true_tf(centre_ns, np.array(stack["freqs_hz"]))
        assert tf_of(stack) == pytest.approx(expected, rel=0.01, abs=0)
    assert (second["freqs_hz"], change["from_ns"] % (4 * NS)) == ([0.5, 1.5], 0)
    for kind, _, body in daemon.heard:
        if kind in ("stack", "running"):
            assert not body["start_ns"] < change["from_ns"] < body["end_ns"]
            assert (body["source"]["waveform"] == "cox") == (body["end_ns"] > change["from_ns"])
    for fault in "wrong_waveform", "timing_offset", "current_while_off", "unexpected":
        assert fault not in daemon.log
    assert "New or changed: 0." in csemrt("process", daemon.survey).stdout


def test_a_watch_on_a_serial_port_through_a_restart_and_a_lost_link(tmp_path):
    with running("tx", "emulate", "--current", 300) as emulator:
        port = tmp_path / "port"  # the terminal's own name may be reused once it has gone
        port.symlink_to(emulator.stdout.readline().split('"')[1])
        keys = {"waveform": "D", "period_s": 1.0, "current": "readings"}
        keys |= {
            "driver": {"name": "line", "url": str(port)},
            "pace": {"poll_s": 0.1, "lead_s": 1.0},
        }
        with Daemon(tmp_path, transmitter=keys) as daemon:
            control = daemon.data_dir / "tx.sock"
            assert stat.S_IMODE(control.stat().st_mode) == 0o600
            state(daemon, lambda s: s["link"] == "up")
            refusal = csemrt("tx", "set", daemon.survey, "--waveform", "prbs5", status=1).stderr
            assert "over max_mean = 0" in refusal
            assert ask(control, {"command": "arm"})["armed"]
            state(daemon, lambda s: s["measured"] and s["measured"]["current_a"] == 300)

            daemon.kill()
            daemon.start()
            restarted = state(daemon, lambda s: s["link"] == "up")
            assert (restarted["armed"], restarted["running"]["waveform"]) == (False, "D")

            # Not even a spoilt survey file stands in the way of off.
            daemon.survey.write_text('[survey]\ndata_dir = "data"\n[oops\n')
            said = csemrt("tx", "off", env=os.environ | {"CSEMRT_SURVEY": str(daemon.survey)})
            assert ["off", "running"] in [line.split()[1:] for line in said.stdout.splitlines()]
            port.unlink()
            emulator.terminate()
            alarmed(daemon, "tx_link_lost")
    entries = tx(daemon, "log")
    commands = [(e["command"], "error" in e) for e in entries if e["event"] == "command"]
    assert commands == [("set", True), ("arm", False), ("off", False)]
    assert "own stop" in csemrt("tx", "off", daemon.survey, status=1).stderr


def test_bad_requests_get_a_reason_and_harm_nothing(tmp_path):
    requests = {
        b"\xff\xfe\n": "cannot be read",
        b'{"command": "launch"}\n': "cannot be read",
        b'{"command": "set", "waveform": "D", "harmonics": [0]}\n': "cannot be read",
        b'{"command": "set", "waveform": "D", "harmonics": [2]}\n': "no harmonic 2",
        b'{"command": "set", "waveform": "D", "period_s": 100}\n': "stack_s",
        b'{"command": "set", "waveform": "D", "period_s": 1e308}\n': "period",
        b'{"command": "set", "waveform": "H:x"}\n': "segment 1",
        b'{"command": "cancel"}\n': "no such order",
        b'{"command": "off"}\n': "no [transmitter.driver]",
    }
    with Daemon(tmp_path / ("deep" * 30)) as daemon:
        for request, reason in requests.items():
            with socket.socket(socket.AF_UNIX) as link, chdir(daemon.data_dir):
                link.connect("tx.sock")
                link.sendall(request)
                assert reason in json.loads(link.makefile().readline())["error"]
        assert tx(daemon, "status")["planned"] == []


def test_off_waits_for_no_large_library(tmp_path):
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    lines = csemrt("tx", "off", tmp_path, status=1, env=env).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert imported & {"socket", "numpy", "pydantic"} == {"socket"}
