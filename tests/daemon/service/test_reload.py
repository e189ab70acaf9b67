"""SIGHUP puts a new survey file into force while blocks arrive."""

import os
import signal
import socket
import subprocess
import tomllib

import msgpack
import numpy as np
import pytest
import zmq

from tests.rig.command import CSEMRT
from tests.rig.daemon import PATIENCE_S, Daemon, free_port, receiver, tf_of, toml, write_survey
from tests.rig.delivery import (
    MINUTE,
    alarm,
    assert_same_stacks,
    before,
    clean_stacks,
    contents,
    recording,
    stored_blocks,
    stored_stacks,
)
from tests.rig.synthetic import T0

pytestmark = pytest.mark.slow


def reload(daemon, text):
    daemon.survey.write_text(text)
    daemon.process.send_signal(signal.SIGHUP)


def test_new_settings_receivers_and_outputs_take_effect_and_no_block_is_lost(tmp_path):
    blocks = recording(6, ("R1", "R2"))
    first, second = before(blocks, 140), before(blocks, 170)
    with Daemon(tmp_path, "pull") as daemon, zmq.Context() as context:
        old, survey = clean_stacks(daemon, blocks), tomllib.loads(daemon.survey.read_text())
        daemon.send(blocks[:first])
        daemon.stack(T0 + MINUTE)
        output = f"tcp://127.0.0.1:{free_port()}"
        survey["transmitter"]["length_m"] /= 2
        survey["receivers"].append(receiver("R2"))
        survey["outputs"].append({"transport": "zmq", "bind": output})
        reload(daemon, toml(survey))
        daemon.send(blocks[first:second])
        daemon.status(lambda status: status["counters"]["reloads"] and "R2" in status["streams"])
        daemon.send(blocks[second:])
        daemon.stack(T0 + 5 * MINUTE, "R2")
        with context.socket(zmq.SUB) as client:
            client.rcvtimeo, client.linger = PATIENCE_S * 1000, 0
            client.subscribe(b"csem/stack/R2/")
            client.connect(output)
            assert msgpack.unpackb(client.recv_multipart()[1])["start_ns"] >= T0 + 5 * MINUTE
    assert stored_blocks(daemon, ("TX", "R1", "R2")) == contents(blocks)
    stored, new = stored_stacks(daemon), clean_stacks(daemon, blocks)
    expected = {key: old[key] for key in old if key[1] < T0 + 2 * MINUTE}
    expected |= {key: new[key] for key in new if key[1] >= T0 + 2 * MINUTE}
    assert_same_stacks({key: stored[key] for key in expected}, expected)
    key = "R1", T0 + 2 * MINUTE
    np.testing.assert_allclose(tf_of(stored[key]), 2 * tf_of(old[key]), 1e-6)


def test_signals_that_come_while_it_starts_wait_until_it_can_take_them(tmp_path):
    inputs = [{"transport": "zmq", "socket": "pull", "bind": f"tcp://127.0.0.1:{free_port()}"}]
    text = write_survey(tmp_path, inputs=inputs).read_text()
    os.mkfifo(slow := tmp_path / "slow.toml")
    with subprocess.Popen([*CSEMRT, "run", slow]) as process:
        with slow.open("w") as survey:  # which opens once the daemon is reading it
            process.send_signal(signal.SIGHUP)
            process.send_signal(signal.SIGTERM)
            survey.write(text)
        assert process.wait(PATIENCE_S) == 0


def test_a_bad_file_leaves_the_old_one_in_force_and_says_so(tmp_path):
    blocks = recording(4)
    with Daemon(tmp_path, "pull") as daemon, socket.create_server(("127.0.0.1", 0)) as taken:
        good, port = daemon.survey.read_text(), taken.getsockname()[1]
        changed = good.replace("250.0", "100.0")
        mistakes = {
            "not valid TOML": changed + "[[",
            "length_m": good.replace("250.0", "-1"),
            "needs a restart": changed.replace('"data"', '"elsewhere"'),
            "cannot bind": changed.replace(daemon.input, f"tcp://127.0.0.1:{port}"),
            str(port): changed + f'web = {{ bind = "127.0.0.1:{port}" }}\n',
        }
        said = None
        for index, (words, text) in enumerate(mistakes.items()):
            reload(daemon, text)
            daemon.send(blocks[20 * index : 20 * index + 20])
            status = daemon.status(
                lambda s, said=said: (alarm(s, "reload_refused") or {}).get("text") != said
            )
            said = alarm(status, "reload_refused")["text"]
            assert words in said
        daemon.send(blocks[20 * len(mistakes) :])
        daemon.stack(T0 + 3 * MINUTE)
        reload(daemon, good)
        daemon.status(lambda status: not alarm(status, "reload_refused"))
    assert daemon.log.count("the old survey file stays in force") == len(mistakes)
    assert stored_blocks(daemon) == contents(blocks)
    assert_same_stacks(stored_stacks(daemon), clean_stacks(daemon, blocks))
