"""ZeroMQ CURVE: a listed key gets in, and nobody else does."""

import json
import signal

import pytest
import zmq
import zmq.auth
from zmq.utils.monitor import recv_monitor_message

from csemrt import CsemrtError
from csemrt._store.reader import StoreReader
from csemrt.client import Publisher, Subscriber
from tests.rig.command import csemrt
from tests.rig.daemon import PATIENCE_S, Daemon, free_port, wait_for

pytestmark = pytest.mark.slow

GUARD = {"secret_key_file": "daemon.key_secret", "allowed_keys": "allowed"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curve")
    csemrt("keys", "daemon", "allowed/friend", "allowed/leaver", "stranger", "joiner", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def daemon(folder):
    """Besides the rig's open links, it has a guarded one of each kind."""
    urls = {kind: f"tcp://127.0.0.1:{free_port()}" for kind in ("router", "pull", "sub", "pub")}
    links = {kind: {"transport": "zmq", "bind": url, **GUARD} for kind, url in urls.items()}
    outputs = [links.pop("pub")]
    inputs = [link | {"socket": kind} for kind, link in links.items()]
    with Daemon(folder, inputs=inputs, outputs=outputs) as running:
        running.urls = urls
        yield running
    for secret in (zmq.auth.load_certificate(f)[1] for f in folder.rglob("*.key_secret")):
        assert secret.decode() not in running.log + repr(running.heard)
        assert not any(secret in f.read_bytes() for f in running.data_dir.rglob("*") if f.is_file())


def credentials(folder, name):
    return {
        "secret_key_file": folder / f"{name}.key_secret",
        "server_key_file": folder / "daemon.key",
    }


def stations(daemon):
    with StoreReader(daemon.data_dir) as store:
        return store.extents().keys()


def test_keys_are_zeromq_certificates_and_only_their_owner_reads_the_secret(folder):
    public, secret = zmq.auth.load_certificate(folder / "daemon.key_secret")
    assert zmq.auth.load_certificate(folder / "daemon.key") == (public, None)
    assert zmq.curve_public(secret) == public
    assert (folder / "daemon.key_secret").stat().st_mode & 0o077 == 0
    assert "exists already" in csemrt("keys", "daemon", cwd=folder, status=1).stderr
    assert zmq.auth.load_certificate(folder / "daemon.key_secret") == (public, secret)


@pytest.mark.parametrize(
    ("kind", "partner"), [("router", "dealer"), ("pull", "push"), ("sub", "pub")]
)
def test_a_friend_is_heard(folder, daemon, kind, partner):
    friend = credentials(folder, "allowed/friend")
    with Publisher(daemon.urls[kind], socket=partner, credentials=friend) as sender:
        sender.samples(f"by-{kind}", "Ex", 10**18, 10, [1.0])
    wait_for(lambda: f"by-{kind}" in stations(daemon))


@pytest.mark.parametrize("keyed", [True, False], ids=["unlisted key", "no key"])
@pytest.mark.parametrize(
    ("kind", "partner"),
    [("router", zmq.DEALER), ("pull", zmq.PUSH), ("sub", zmq.PUB), ("pub", zmq.SUB)],
)
def test_a_stranger_is_turned_away_at_the_handshake(folder, daemon, kind, partner, keyed):
    before = daemon.status()["counters"]["strangers"] if keyed else 0
    with zmq.Context() as context, context.socket(partner) as socket:
        socket.linger = 0
        if keyed:  # it knows the daemon's public key, which is no secret
            socket.curve_serverkey = zmq.auth.load_certificate(folder / "daemon.key")[0]
            socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
        wanted = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        with socket.get_monitor_socket(wanted) as events:
            socket.connect(daemon.urls[kind])
            assert events.poll(PATIENCE_S * 1000)
            assert recv_monitor_message(events)["event"] == zmq.EVENT_DISCONNECTED
            socket.disable_monitor()
    if keyed:
        daemon.status(lambda status: status["counters"]["strangers"] > before)
        assert "not among allowed_keys" in daemon.log


def test_the_client_says_that_its_key_was_refused(folder, daemon):
    stranger = credentials(folder, "stranger")
    with (
        pytest.raises(CsemrtError, match="refused this key"),
        Publisher(daemon.urls["router"], credentials=stranger) as sender,
    ):
        sender.samples("intruder", "Ex", 10**18, 10, [1.0])
    with (
        pytest.raises(CsemrtError, match="refused this key"),
        Subscriber(daemon.urls["pub"], kinds=["status"], credentials=stranger) as client,
    ):
        client.receive(PATIENCE_S)
    assert "intruder" not in stations(daemon)


def test_the_command_line_takes_a_file_of_credentials(folder, daemon):
    file = folder / "me.toml"
    file.write_text('secret_key_file = "allowed/friend.key_secret"\nserver_key_file = "daemon.key"')
    asked = "status", daemon.urls["pub"], "--json", "--timeout", PATIENCE_S, "--credentials", file
    assert json.loads(csemrt(*asked, status=None).stdout)["survey"] == "test"


def test_a_reload_admits_a_new_key_and_cuts_off_one_that_was_removed(folder, daemon):
    leaver, joiner = credentials(folder, "allowed/leaver"), credentials(folder, "joiner")
    with Subscriber(daemon.urls["pub"], kinds=["status"], credentials=leaver) as client:
        assert client.receive(PATIENCE_S)
        (folder / "allowed/leaver.key").unlink()
        (folder / "joiner.key").rename(folder / "allowed/joiner.key")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.status(lambda status: status["counters"]["reloads"])
        with pytest.raises(CsemrtError, match="refused this key"):
            wait_for(lambda: client.receive(0.1) and False, "the refusal")
    with Publisher(daemon.urls["router"], credentials=joiner) as sender:
        sender.samples("joiner", "Ex", 10**18, 10, [1.0])
    assert "joiner" in stations(daemon)
