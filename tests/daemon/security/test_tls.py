"""MQTT over TLS, with the shipped Mosquitto configuration opened as its comments say."""

import asyncio
import os
import ssl
import subprocess

import pytest

from csemrt import CsemrtError
from csemrt.client import Publisher, Subscriber
from csemrt.waveforms import switch_table
from csemrt_drivers.transmitters import Change
from csemrt_drivers.transmitters._emulator import Sequencer
from tests.rig.command import csemrt
from tests.rig.controller import mqtt_controller
from tests.rig.daemon import PATIENCE_S, Daemon, wait_for, write_survey
from tests.rig.shipped import ShippedBroker, self_signed

pytestmark = pytest.mark.slow

PASSWORD, WRONG = "a right pässword#1", "a-wrong-password"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    broker = ShippedBroker(folder, tls=True)
    add_user = "mosquitto_passwd", "-c", "-b", folder / "passwords", "crew", PASSWORD
    subprocess.run(add_user, check=True)
    (folder / "right").write_text(f"{PASSWORD}\n")
    (folder / "wrong").write_text(WRONG)
    broker.folder = folder
    broker.login = {
        "username": "crew",
        "password_file": str(folder / "right"),
        "ca_file": str(self_signed(folder / "certs/broker")),
    }
    self_signed(folder / "other")
    with broker:
        yield broker


def test_samples_go_in_and_status_comes_out(tmp_path, broker):
    link = broker.link | broker.login
    with (
        Daemon(tmp_path, inputs=[link], outputs=[link]) as daemon,
        Publisher(broker.url, credentials=broker.login) as sender,
        Subscriber(broker.url, kinds=["status"], credentials=broker.login) as client,
    ):

        def heard():
            sender.samples("R1", "Ex", 10**18, 10, [1.0])
            return client.receive(PATIENCE_S).body["counters"]["blocks"]

        wait_for(heard)
    assert "right p" not in daemon.log + repr(daemon.heard)


async def test_the_controller_driver_logs_in_with_files_named_from_the_survey(tmp_path, broker):
    def off(password_file, status):
        driver = {"name": "controller", "url": broker.url, "retries": 0, **broker.login}
        driver["password_file"] = os.path.relpath(broker.folder / password_file, tmp_path)
        survey = write_survey(tmp_path, transmitter={"driver": driver})
        return csemrt("tx", "off", survey, status=status).stderr

    sequencer = Sequencer(running=Change(0, switch_table("D", 4)))
    trust = ssl.create_default_context(cafile=broker.login["ca_file"])
    login = {"username": "crew", "password": PASSWORD, "tls_context": trust}
    async with mqtt_controller(sequencer, broker.port, **login):
        said = await asyncio.to_thread(off, "wrong", 1)
        assert ("Not authorized" in said, WRONG in said) == (True, False)
        assert sequencer.report().running.table
        await asyncio.to_thread(off, "right", 0)
    assert sequencer.report().running.table is None


@pytest.mark.parametrize("stranger", ["wrong password", "anonymous"])
def test_a_stranger_is_refused(broker, stranger):
    login = {"ca_file": broker.login["ca_file"]}
    if stranger == "wrong password":
        login = broker.login | {"password_file": broker.folder / "wrong"}
    for client in Publisher, Subscriber:
        with pytest.raises(CsemrtError, match="refused the connection: Not authorized"):
            client(broker.url, credentials=login)


def test_a_broker_with_another_certificate_or_name_is_not_trusted(broker):
    with pytest.raises(CsemrtError, match="certificate verify failed"):
        Publisher(broker.url, credentials=broker.login | {"ca_file": broker.folder / "other.crt"})
    with pytest.raises(CsemrtError, match="not valid for 'localhost'"):
        Publisher(f"mqtts://localhost:{broker.port}", credentials=broker.login)


def test_a_daemon_that_is_refused_or_misled_raises_an_alarm_with_the_reason(tmp_path, broker):
    link = broker.link | broker.login
    refused = link | {"password_file": str(broker.folder / "wrong")}
    misled = link | {"url": f"{broker.url}/", "ca_file": str(broker.folder / "other.crt")}
    with Daemon(tmp_path, inputs=[refused], outputs=[misled]) as daemon:
        reasons = "Not authorized", "certificate verify failed"
        daemon.status(lambda status: all(reason in str(status["alarms"]) for reason in reasons))
    stored = b"".join(f.read_bytes() for f in daemon.data_dir.rglob("*") if f.is_file())
    assert WRONG not in daemon.log + repr(daemon.heard) + stored.decode("latin-1")
