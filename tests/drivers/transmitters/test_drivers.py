"""The drivers, against an emulator and a controller on real ports."""

import random
import time
import zlib
from functools import partial

import pytest

from csemrt import CsemrtError
from csemrt.waveforms import switch_table
from csemrt_drivers.transmitters import (
    Change,
    LinkError,
    RefusedError,
    check_conformance,
    make_driver,
)
from csemrt_drivers.transmitters._emulator import Emulator, Sequencer, serve_pty, serve_tcp
from csemrt_drivers.transmitters._line import frame, unframe
from tests.rig.broker import Broker
from tests.rig.controller import mqtt_controller, zmq_controller
from tests.rig.daemon import free_port
from tests.rig.shipped import self_signed

LATER_NS = 4_000_000_000 * 10**9
serve_loopback = partial(serve_tcp, host="127.0.0.1", port=0)
links = pytest.mark.parametrize("serve", [serve_loopback, serve_pty], ids=["tcp", "pty"])


def hurried():
    """A transmitter whose clock moves on a second whenever it is looked at."""
    seconds = iter(range(1_800_000_000, 1_900_000_000))
    return Sequencer(lambda: next(seconds) * 10**9)


@pytest.mark.slow
@links
async def test_the_line_driver_conforms(serve):
    async with serve(Emulator(hurried()).answer) as url:
        await check_conformance(make_driver("line", {"url": url, "timeout_s": 10}), ahead_s=10)


async def test_the_controller_driver_conforms_over_zeromq():
    async with zmq_controller(hurried()) as url:
        await check_conformance(make_driver("controller", {"url": url}), ahead_s=10)


@pytest.mark.slow
async def test_the_controller_driver_conforms_over_mqtt(broker):
    async with mqtt_controller(hurried(), broker.port) as url:
        await check_conformance(make_driver("controller", {"url": url}), ahead_s=10)


@pytest.mark.slow
async def test_the_controller_driver_outlasts_a_restart_of_the_broker(broker):
    sequencer, driver = Sequencer(), make_driver("controller", {"url": broker.url})
    change = Change(LATER_NS, switch_table("D", 4))
    async with mqtt_controller(sequencer, broker.port):
        await driver.upload([change])
    broker.stop()
    with pytest.raises(LinkError, match="the controller at"):
        await driver.off()
    broker.start()
    async with mqtt_controller(sequencer, broker.port):
        assert (await driver.read()).pending == (change,)
    await driver.close()


@pytest.mark.slow
async def test_a_command_for_mqtts_never_travels_in_the_clear(broker):
    async with mqtt_controller(Sequencer(), broker.port) as url:
        driver = make_driver("controller", {"url": url.replace("mqtt", "mqtts"), "retries": 0})
        with pytest.raises(LinkError):
            await driver.off()


@pytest.mark.slow
async def test_mqtts_reaches_a_broker_only_if_the_system_trusts_it(tmp_path, monkeypatch):
    certificate, port = self_signed(tmp_path / "broker"), free_port()
    secured = f"listener {port} 127.0.0.1\ncertfile {certificate}\nkeyfile {tmp_path}/broker.key"
    options = {"url": f"mqtts://127.0.0.1:{port}"}
    with Broker(tmp_path, f"allow_anonymous true\n{secured}") as broker:
        async with mqtt_controller(hurried(), broker.port):
            with pytest.raises(LinkError, match="certificate verify failed"):
                await make_driver("controller", options).off()
            monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
            await check_conformance(make_driver("controller", options), ahead_s=10)


@pytest.mark.parametrize(
    ("method", "fault", "rule"),
    [
        ("off", lambda: None, "after off"),
        ("queue", lambda changes: None, "must replace the pending"),
    ],
)
async def test_conformance_fails_a_transmitter_that_only_says_yes(method, fault, rule):
    sequencer = hurried()
    setattr(sequencer, method, fault)
    async with serve_loopback(Emulator(sequencer).answer) as url:
        with pytest.raises(AssertionError, match=rule):
            await check_conformance(make_driver("line", {"url": url}), ahead_s=10)


@pytest.mark.slow
@links
async def test_a_long_table_crosses_a_line_that_loses_damages_and_echoes(serve):
    sequencer, rng, faults = Sequencer(), random.Random(1), []
    emulator = Emulator(sequencer)

    def damage(line):
        if len(line) < 9 or rng.random() > 0.15:
            return line
        faults.append(line)
        return rng.choice([b"", line[:7], line.replace(b" ", b"1", 2), b"\xff\0" + line])

    change = Change(LATER_NS, switch_table("prbs8", 5.1))
    async with serve(lambda line: line + damage(emulator.answer(damage(line)))) as url:
        driver = make_driver("line", {"url": url, "timeout_s": 0.1, "retries": 50})
        await driver.upload([change])
        await driver.close()
    assert sequencer.report().pending == (change,)
    assert len(faults) > 2


async def test_a_table_that_reads_back_wrong_is_never_queued():
    sequencer = Sequencer()
    emulator = Emulator(sequencer)

    def bad_memory(line):
        reply = unframe(emulator.answer(line))
        return frame(reply[0], " ".join(reply[1]).replace("L:800", "L:900")) if reply else b""

    async with serve_loopback(bad_memory) as url:
        driver = make_driver("line", {"url": url})
        with pytest.raises(RefusedError, match="read back differs"):
            await driver.upload([Change(LATER_NS, switch_table("square", 4))])
        await driver.close()
    assert not sequencer.report().pending


async def test_silence_is_retried_and_then_an_error():
    heard = []
    async with serve_loopback(lambda line: heard.append(line) or b"") as url:
        driver = make_driver("line", {"url": url, "timeout_s": 0.3, "retries": 1})
        with pytest.raises(LinkError, match=r"no answer in 0.3 s \(tried 2 times\)"):
            await driver.off()
    assert sum(b" OFF " in line for line in heard) == 2


async def test_a_command_to_an_absent_controller_is_not_delivered_later(tmp_path):
    url, sequencer = f"ipc://{tmp_path}/c", Sequencer()
    driver = make_driver("controller", {"url": url, "timeout_s": 0.2, "retries": 0})
    with pytest.raises(LinkError):
        await driver.upload([Change(LATER_NS, switch_table("D", 4))])
    async with zmq_controller(sequencer, url):
        deadline, report = time.monotonic() + 30, None
        while report is None and time.monotonic() < deadline:
            try:
                report = await driver.read()
            except LinkError:
                continue
        await driver.close()
    assert report.pending == ()


def test_the_emulator_speaks_the_documented_lines():
    def say(text):
        reply = emulator.answer(b"%s *%08X\r\n" % (text, zlib.crc32(text)))
        body, _, crc = reply.partition(b" *")
        assert int(crc, 16) == zlib.crc32(body)
        return body

    emulator, key = Emulator(Sequencer(lambda: 5)), b"%08X" % zlib.crc32(b"400 H:800 L:800")
    assert say(b"1 PUT 0 H:800 L:800") == b"1 OK"
    assert say(b"2 STORE 400") == b"2 OK " + key
    assert say(b"3 GET " + key + b" 0") == b"3 OK 400 2 H:800 L:800"
    assert say(b"4 QUEUE 8:" + key + b" 9:OFF") == b"4 OK"
    assert say(b"5 STATUS") == b"5 OK 5 - 5:OFF 8:" + key + b" 9:OFF"
    assert say(b"6 QUEUE 8:0000") == b"6 ERR no table 0000"
    assert emulator.answer(b"7 OFF *00000000\r\n") == b""


def test_another_package_can_add_a_driver(tmp_path, monkeypatch):
    (tmp_path / "acme_tx.py").write_text("def make(slot):\n    return ('acme', slot)\n")
    (info := tmp_path / "acme_tx-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: acme-tx\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[csemrt.transmitters]\nacme = acme_tx:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert make_driver("acme", {"slot": 3}) == ("acme", 3)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("lime", {}, "no transmitter driver 'lime': there are controller, line"),
        ("line", {}, "missing a required argument: 'url'"),
        ("line", {"url": "/dev/null", "bod": 1}, "its options are: url, baud"),
        ("line", {"url": "tcp://127.0.0.1"}, "tcp://HOST:PORT"),
        ("line", {"url": "/dev/null", "timeout_s": "1"}, "timeout_s must be"),
        ("controller", {"url": "127.0.0.1:5"}, "url must be"),
        ("controller", {"url": "mqtt://ann:word@127.0.0.1"}, "user name or password"),
        ("controller", {"url": "tcp://127.0.0.1:5", "username": "ann"}, "only used with mqtt"),
        ("controller", {"url": "mqtt://127.0.0.1", "ca_file": "ca.crt"}, "mqtts"),
    ],
)
def test_bad_options_are_named(name, options, cause):
    with pytest.raises(CsemrtError, match=cause):
        make_driver(name, options)
