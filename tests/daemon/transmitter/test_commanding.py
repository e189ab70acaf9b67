"""An operator at ``csemrt tx``, with the real daemon and the simulator or the emulator."""

import asyncio
import json
import os
import resource
import socket
import stat
import subprocess
import threading
from contextlib import chdir, contextmanager

import numpy as np
import pytest

from csemrt._survey.load import load_survey
from csemrt_daemon._cli.verbs.simulate.scene import scene_of
from csemrt_daemon._transmitter.control import ask
from csemrt_drivers._simulator.simulation import Simulation
from csemrt_drivers.transmitters._emulator import Emulator, Sequencer, serve_tcp
from tests.rig.command import CSEMRT, csemrt
from tests.rig.daemon import Daemon, free_port, tf_of, wait_for
from tests.rig.delivery import limit_writes
from tests.rig.synthetic import NS, T0

pytestmark = pytest.mark.slow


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
    truth = Simulation(scene_of(load_survey(daemon.survey).file, T0))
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


class Relay:
    """The emulator on a TCP port, behind a link that can go dead. Use it in ``with``."""

    def __init__(self):
        self.sequencer, self.dead = Sequencer(), False
        self._emulator, self._loop = Emulator(self.sequencer), asyncio.new_event_loop()
        self._serving = serve_tcp(self._answer, "127.0.0.1", 0)
        url = self._loop.run_until_complete(self._serving.__aenter__())
        self.keys = {"waveform": "D", "period_s": 1.0, "pace": {"poll_s": 0.1, "lead_s": 1.0}}
        self.keys["driver"] = {"name": "line", "url": url, "retries": 0}
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.run_until_complete(self._serving.__aexit__(None, None, None))
        self._loop.close()

    def _answer(self, line):
        return b"" if self.dead else self._emulator.answer(line)

    def on(self):
        return self.sequencer.report().running.table is not None


def test_a_disarming_outlasts_a_dead_link_and_a_kill_and_a_clean_stop_leaves_no_start(tmp_path):
    with Relay() as relay:
        keys = {key: value for key, value in relay.keys.items() if key != "waveform"}
        keys["pace"]["upload_ahead_s"] = 600.0
        with Daemon(tmp_path, transmitter=keys) as daemon:
            state(daemon, lambda s: s["link"] == "up")
            tx(daemon, "arm")
            tx(daemon, "set", "--waveform", "D", "--at", "+500")
            relay.dead = True
            assert "a table may be held" in csemrt("tx", "disarm", daemon.survey, status=1).stderr
            daemon.kill()
            daemon.start()
            alarmed(daemon, "tx_unconfirmed")
            relay.dead = False
            alarmed(daemon, "tx_unconfirmed", raised=False)
            assert relay.sequencer.report().pending == ()
            assert len(tx(daemon, "arm")["pending"]) == 1
        assert relay.sequencer.report().pending == ()


def test_off_on_a_full_disk_with_no_link_warns_and_is_saved_and_sent_when_it_can_be(tmp_path):
    with Relay() as relay, Daemon(tmp_path, transmitter=relay.keys) as daemon:
        state(daemon, lambda s: s["link"] == "up")
        tx(daemon, "arm")
        wait_for(relay.on)
        relay.dead = True
        limit_writes(daemon, 0)
        said = csemrt("tx", "off", daemon.survey, status=1).stderr
        assert "OFF IS NOT CONFIRMED" in said
        assert "off is not saved, as the disk is full" in said
        alarmed(daemon, "tx_not_saved")
        limit_writes(daemon, resource.RLIM_INFINITY)
        alarmed(daemon, "tx_not_saved", raised=False)
        daemon.kill()
        relay.dead = False
        daemon.start()
        wait_for(lambda: not relay.on())


def test_off_needs_no_daemon_and_the_next_one_knows_of_it(tmp_path):
    with Relay() as relay, Daemon(tmp_path, transmitter=relay.keys) as daemon:
        state(daemon, lambda s: s["link"] == "up")
        tx(daemon, "arm")
        wait_for(relay.on)
        daemon.kill()
        sound = daemon.survey.read_text()
        daemon.survey.write_text(f"{sound}[oops\n")
        relay.dead = True
        assert "own stop" in csemrt("tx", "off", daemon.survey, status=1).stderr
        relay.dead = False
        assert tx(daemon, "off")["running"]["waveform"] == "off"
        assert not relay.on()
        daemon.survey.write_text(sound)
        daemon.start()
        state(daemon, lambda s: s["link"] == "up")
        armed = tx(daemon, "arm")
        assert (armed["pending"], armed["planned"], armed["alarms"]) == ([], [], {})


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
