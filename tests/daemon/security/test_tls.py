"""MQTT over TLS, with the shipped Mosquitto configuration opened as its comments say."""

import subprocess

import pytest

from csemrt import CsemrtError
from csemrt.client import Publisher, Subscriber
from tests.rig.daemon import PATIENCE_S, Daemon, wait_for
from tests.rig.shipped import ShippedBroker, self_signed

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
