"""A daemon with a page, and a tow past one receiver whose every figure is known."""

import json
import urllib.error
import urllib.request

import numpy as np

from tests.rig.daemon import PATIENCE_S, Daemon, free_port, receiver, wait_for
from tests.rig.navigation import send_fix
from tests.rig.synthetic import NS, T0, cut, in_order, signal, times, whole_space

RATE_HZ = 16
MINUTES = 40
SPEED_M_S = 2.5
ABEAM_S = 600
ASD = 1e-9  # V/m/√Hz, white
SPIKE_S = MINUTES * 60 - 90 + 0.5  # in period 7 of the last stack but one
LINE = "7 </script><img src=x onerror=alert(1)>"
NAME = "<b>Cruise</b> & co"
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def offset_m(t_s):
    return SPEED_M_S * (t_s - ABEAM_S)


def true_tf(t_s, freq_hz):
    return whole_space(np.hypot(offset_m(t_s), 600), freq_hz)


class Monitored(Daemon):
    def __init__(self, folder, token=None, **tables):
        self.port, self.token = free_port(), token
        self.url = f"http://127.0.0.1:{self.port}/"
        web = {"bind": f"127.0.0.1:{self.port}"} | ({"token": token} if token else {})
        super().__init__(folder, web=web, **tables)

    def fetch(self, path, method="GET", **headers):
        """The status and the body."""
        request = urllib.request.Request(self.url + path, headers=headers, method=method)
        try:
            with _OPENER.open(request, timeout=PATIENCE_S) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def api(self, path):
        status, body = self.fetch(f"api/v1/{path}")
        assert status == 200, body
        return json.loads(body)


def towed_survey(folder):
    channels = [
        {"name": "Ex", "kind": "electric", "azimuth_deg": 90.0},
        {"name": "Ey", "kind": "electric", "azimuth_deg": 180.0},
    ]
    position = {"east_m": 0.0, "north_m": 0.0, "depth_m": 1000.0}
    return Monitored(
        folder,
        survey={"name": NAME},
        receivers=[receiver(channels=channels, position=position)],
        lines=[{"name": LINE, "start": "2026-03-01T06:00:00Z"}],
    )


def send_tow(daemon, start_s=-8, end_s=MINUTES * 60 + 8):
    """Send a stretch of the tow, and wait until the page has its last whole stack."""
    t, rng = times(RATE_HZ, start_s, end_s), np.random.default_rng(abs(start_s))
    ex, ey = rng.normal(0, ASD * np.sqrt(RATE_HZ / 2), (2, len(t)))
    ex += signal(t, true_tf) + 3000 * ASD * (t == SPIKE_S)
    for t_s in range(start_s, end_s, 10):
        send_fix(daemon, t_s, east_m=offset_m(t_s), north_m=0.0, azimuth_deg=90.0)
    current = cut("TX", {"I": signal(t)}, t, RATE_HZ, 4)
    daemon.send(in_order(current, cut("R1", {"Ex": ex, "Ey": ey}, t, RATE_HZ, 4)))
    minutes = end_s // 60
    daemon.stack(T0 + (minutes - 1) * 60 * NS)
    daemon.status(lambda status: status["streams"]["R1"]["end_ns"] == T0 + end_s * NS)
    path = "stations/R1/response?start=2026-03-01T06:00:00Z"
    wait_for(lambda: len(daemon.api(path)["time"]) >= minutes, "the stored stacks")
