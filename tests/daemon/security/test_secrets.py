"""Secrets stay out of every message, and unsafe settings are warned of."""

import re
import signal
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import zmq

from csemrt import CsemrtError
from csemrt._survey.load import load_survey
from csemrt_daemon._live.links import link_settings, risks_of
from tests.rig.command import csemrt
from tests.rig.daemon import Daemon, free_port, write_survey

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
SECRET = "hunter2-hunter2"
MQTT = {"transport": "mqtt", "url": "mqtts://127.0.0.1", "username": "crew"}
ZMQ = {"transport": "zmq", "bind": "tcp://127.0.0.1:5602"}


@pytest.mark.parametrize(
    ("link", "word"),
    [
        (MQTT | {"url": f"mqtt://crew:{SECRET}@127.0.0.1"}, "must not hold"),
        (MQTT | {"url": f"mqtt://crew:{SECRET}/1@127.0.0.1"}, "must be like"),
        (MQTT | {"password": SECRET}, "password_file"),
        (MQTT | {"password_file": SECRET}, "password_file: cannot read"),
        (MQTT | {"password_file": [SECRET]}, "password_file: must be a path"),
        (MQTT | {"cert_file": "secret", "key_file": "secret"}, "PEM"),
        (ZMQ | {"secret_key": SECRET}, "secret_key_file"),
        (ZMQ | {"secret_key_file": SECRET, "allowed_keys": "."}, "cannot read"),
        (ZMQ | {"secret_key_file": "secret", "allowed_keys": "."}, "holds no secret key"),
    ],
)
def test_a_secret_in_the_wrong_place_is_not_repeated(tmp_path, link, word):
    (tmp_path / "secret").write_text(SECRET)
    with pytest.raises(CsemrtError, match=word) as refusal:
        link_settings(load_survey(write_survey(tmp_path, outputs=[link])))
    assert SECRET not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secrets_are_read_as_editors_save_them_and_never_shown(tmp_path, encoding):
    public, secret = zmq.curve_keypair()
    for name, text in ("password", SECRET), ("secret", secret.decode()), ("k", public.decode()):
        (tmp_path / name).write_text(f"{text}\r\n", encoding)
    guarded = ZMQ | {"secret_key_file": "secret", "allowed_keys": "k"}
    survey = write_survey(tmp_path, outputs=[MQTT | {"password_file": "password"}, guarded])
    broker, port = plans = link_settings(load_survey(survey))
    assert (broker.login.password, port.endpoint.secret_key) == (SECRET, secret)
    assert port.endpoint.allowed == {public}
    assert SECRET not in repr(plans)
    assert secret.decode() not in repr(plans)


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"outputs": [ZMQ], "web": {"bind": "[::1]:8080"}}, None),
        ({"outputs": [ZMQ | {"bind": "ipc:///run/csemrt/out"}]}, None),
        ({"outputs": [ZMQ | {"bind": "tcp://*:5602"}]}, "no authentication"),
        ({"outputs": [ZMQ | {"bind": "tcp://eth0:5602"}]}, "no authentication"),
        ({"outputs": [ZMQ | {"bind": "tcp://[::]:5602"}]}, "no authentication"),
        ({"web": {"bind": "0.0.0.0:8080"}}, "no authentication"),
        ({"web": {"bind": "0.0.0.0:8080", "token_file": "private"}}, None),
        ({"web": {"token_file": "public"}}, "every user"),
        ({"outputs": [MQTT | {"url": "mqtt://broker", "password_file": "private"}]}, "in clear"),
        ({"outputs": [MQTT | {"url": "mqtts://broker", "password_file": "private"}]}, None),
        ({"outputs": [MQTT | {"password_file": "public"}]}, "every user"),
        (
            {
                "survey": {"crs": "EPSG:32750"},
                "navigation": {
                    "feeds": ["udp://0.0.0.0:10110"],
                    "towed": [{"station": "TX", "beacon": "B1"}],
                },
            },
            "no authentication",
        ),
    ],
)
def test_what_is_warned_of(tmp_path, tables, warning):
    """Nothing is bound or dialled here: the file is only read."""
    for name, mode in ("private", 0o640), ("public", 0o644):
        (tmp_path / name).write_text(SECRET)
        (tmp_path / name).chmod(mode)
    risks = list(risks_of(load_survey(write_survey(tmp_path, **tables))))
    assert [warning in risk for risk in risks] == [True] * bool(warning)


def test_check_warns_and_reads_the_secrets(tmp_path):
    survey = write_survey(tmp_path, outputs=[ZMQ | {"bind": "tcp://0.0.0.0:5602"}])
    assert "no authentication" in csemrt("check", survey).stderr
    write_survey(tmp_path, web={"token_file": "absent"})
    assert "web.token_file: cannot read" in csemrt("check", survey, status=1).stderr


def test_every_example_binds_loopback():
    examples = [*ROOT.glob("config/survey*.toml"), *ROOT.glob("daemon/**/_cli/*.toml")]
    assert len(examples) >= 3
    for example in examples:
        assert list(risks_of(load_survey(example))) == [], example
        assert not re.search(r"bind.*(0\.0\.0\.0|\*)", example.read_text())


def test_the_pages_token_comes_from_a_file_and_a_bad_request_does_not_log_it(tmp_path):
    (tmp_path / "token").write_text(f"{SECRET}\n")
    (tmp_path / "token").chmod(0o644)
    port = free_port()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(token):
        headers = {"Authorization": f"Bearer {token}"}
        return opener.open(urllib.request.Request(f"http://127.0.0.1:{port}/", headers=headers))

    with Daemon(tmp_path, web={"bind": f"127.0.0.1:{port}", "token_file": "token"}) as daemon:
        assert ask(SECRET).status == 200
        with pytest.raises(urllib.error.HTTPError, match="401"):
            ask("another-token")
        for request in f"GET /?token={SECRET} x HTTP/1.1", f"GET / HTTP/1.1\r\nBearer {SECRET}":
            with socket.create_connection(("127.0.0.1", port)) as browser:
                browser.sendall(f"{request}\r\n\r\n".encode())
                assert b" 400 " in browser.recv(100)
        (tmp_path / "token").write_text("another-token")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.status(lambda status: status["counters"]["reloads"])
        assert ask("another-token").status == 200
        with pytest.raises(urllib.error.HTTPError, match="401"):
            ask(SECRET)
    assert "web.token_file can be read by every user" in daemon.log
    assert SECRET not in daemon.log
