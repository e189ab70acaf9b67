"""The unit and the broker's configuration, judged by systemd's own tools and by Mosquitto."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from paho.mqtt import publish
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.rig.command import csemrt
from tests.rig.daemon import wait_for, write_survey
from tests.rig.shipped import CONFIG, ShippedBroker

pytestmark = pytest.mark.slow

SYSTEMD = Path(__file__).parents[3] / "systemd"


def analyze(*args):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze: sudo apt-get install systemd")
    done = subprocess.run(["systemd-analyze", *args], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def verify(unit):
    return analyze("verify", "--recursive-errors=no", "--man=no", unit)


def exposure(unit):
    _, said = analyze("security", "--offline=true", unit)
    return float(re.search(r"Overall exposure level for \S+ ([\d.]+)", said)[1])


def settings(unit):
    return dict(re.findall(r"(?m)^(\w+)=(.*)", unit.read_text()))


def test_the_stock_unit_is_valid_and_hardened(tmp_path):
    unit, stock = tmp_path / "csemrt.service", (SYSTEMD / "csemrt.service").read_text()
    unit.write_text(stock.replace("/opt/csemrt/bin/csemrt", sys.executable))
    assert verify(unit) == (0, "")
    assert exposure(unit) <= 2.5
    wanted = {"Type": "notify", "Restart": "always", "StartLimitIntervalSec": "0", "User": "csemrt"}
    assert settings(unit).items() >= wanted.items()
    assert int(settings(unit)["WatchdogSec"]) > 0
    assert {"AF_UNIX", "AF_NETLINK"} <= set(settings(unit)["RestrictAddressFamilies"].split())
    unit.write_text(unit.read_text().replace("WatchdogSec", "WatchdogSecs"))
    assert "WatchdogSecs" in verify(unit)[1]  # so the check can fail


def test_the_users_file_makes_an_unprivileged_user_who_may_open_serial_ports(tmp_path):
    if not shutil.which("systemd-sysusers"):
        pytest.skip("needs systemd-sysusers: sudo apt-get install systemd")
    (tmp_path / "etc").mkdir()
    command = "systemd-sysusers", f"--root={tmp_path}", SYSTEMD / "csemrt.sysusers"
    subprocess.run(command, check=True, capture_output=True)
    assert re.match(r"csemrt:x:[1-9].*nologin", (tmp_path / "etc/passwd").read_text())
    assert re.search(r"dialout:x:\d+:csemrt", (tmp_path / "etc/group").read_text())


def test_the_command_fits_the_unit_to_a_survey(tmp_path):
    folder, out = tmp_path / "Løkken 100% line", tmp_path / "out"
    survey = write_survey(
        folder,
        transmitter={"control_group": "operators"},
        inputs=[{"transport": "zmq", "socket": "pull", "bind": "ipc:///srv/links/in"}],
        outputs=[{"transport": "zmq", "bind": "ipc:///run/csemrt/out"}],
        web={"bind": "127.0.0.1:80"},
    )
    done = csemrt("service", survey.name, "-o", out, cwd=folder)
    unit, spelt = out / "csemrt.service", f"{tmp_path}/Løkken 100%% line"
    assert verify(unit) == (0, "")
    assert exposure(unit) <= 2.5
    got = settings(unit)
    assert got["ExecStart"] == f'{sys.executable} -P -m csemrt_daemon run "{spelt}/survey.toml"'
    assert got["ReadWritePaths"] == f'"{spelt}/data" /srv/links'
    assert got["SupplementaryGroups"] == "operators"
    assert got["AmbientCapabilities"] == "CAP_NET_BIND_SERVICE"
    assert f"chown -R csemrt: '{folder}/data'" in done.stdout
    assert (out / "mosquitto.conf").read_text() == CONFIG.read_text()


def test_an_edited_file_is_replaced_only_on_request(tmp_path):
    (tmp_path / "mosquitto.conf").write_text("mine")
    assert "--force" in csemrt("service", cwd=tmp_path, status=1).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    csemrt("service", "--force", "--user", "geo", cwd=tmp_path)
    got = settings(tmp_path / "csemrt.service")
    assert (got["User"], got["AmbientCapabilities"], got["ReadWritePaths"]) == ("geo", "", "")
    assert not (tmp_path / "csemrt.sysusers").exists()


@pytest.mark.parametrize(
    ("data_dir", "user", "word"),
    [("a\nUser=root", "geo", "line break"), ("data", "a\nb", "user"), ("data", "root", "--user")],
)
def test_text_cannot_become_a_setting(tmp_path, data_dir, user, word):
    survey = write_survey(tmp_path, survey={"data_dir": data_dir})
    assert word in csemrt("service", survey, "--user", user, cwd=tmp_path, status=1).stderr
    assert not (tmp_path / "csemrt.service").exists()


def test_the_broker_binds_loopback_and_keeps_a_long_queue_across_a_restart(tmp_path):
    assert re.findall(r"(?m)^listener (.*)", CONFIG.read_text()) == ["1883 127.0.0.1"]
    count, got, subscribed = 2500, [], []  # Mosquitto's default keeps 1,000
    client = Client(CallbackAPIVersion.VERSION2, "away", clean_session=False)
    client.on_message = lambda _client, _data, message: got.append(int(message.payload))
    client.on_subscribe = lambda *_: subscribed.append(True)
    with ShippedBroker(tmp_path) as broker:
        client.connect("127.0.0.1", broker.port)
        client.subscribe("t", qos=1)
        wait_for(lambda: client.loop(0.1) or subscribed)
        client.disconnect()
        publish.multiple([("t", n, 1, False) for n in range(count)], "127.0.0.1", broker.port)
        broker.stop()
        broker.start()
        client.reconnect()
        client.loop_start()
        try:
            wait_for(lambda: len(got) >= count, "the queue")
        finally:
            client.disconnect()
            client.loop_stop()
    assert got == list(range(count))
