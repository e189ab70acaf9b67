"""The bytes that cross the shipped bridge, counted by a relay between the two brokers."""

import socket
import threading
import time
from itertools import chain

import msgpack

from benchmarks.speed.running import Running, sender
from tests.rig.broker import Broker, bridge_to, mqtt_client
from tests.rig.daemon import wait_for


class Relay:
    """Passes one connection on to a port."""

    def __init__(self, port):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port, self._counts = self._server.getsockname()[1], [0, 0]
        threading.Thread(target=self._accept, args=[port], daemon=True).start()

    @property
    def passed(self):
        return sum(self._counts)

    def _accept(self, port):
        ends = self._server.accept()[0], socket.create_connection(("127.0.0.1", port))
        for way in 0, 1:
            arguments = way, ends[way], ends[1 - way]
            threading.Thread(target=self._pass, args=arguments, daemon=True).start()

    def _pass(self, way, source, sink):
        while data := source.recv(65536):
            self._counts[way] += len(data)
            sink.sendall(data)


def measure(fleet, folder):
    """The bytes, both ways, of a minute's stacks and of one status."""
    for name in "ship", "shore":
        (folder / name).mkdir(parents=True)
    with (
        Broker(folder / "shore") as shore,
        Broker(folder / "ship", bridge_to((relay := Relay(shore.port)).port)) as ship,
        mqtt_client(shore, "stack", "status") as (_, heard),
        Running(fleet, folder, ship),
        sender(ship.url) as send,
    ):

        def count(wanted):
            return sum(kind == wanted for kind, _, _ in list(heard))

        def after_a_status():
            before = count("status")
            wait_for(lambda: count("status") > before)
            time.sleep(0.2)
            return relay.passed, count("status"), count("stack")

        for frames in chain.from_iterable(fleet.messages()):
            send(frames)
        first, second = after_a_status(), after_a_status()
        while not len(fleet.channels) * fleet.minutes <= first[2] == second[2]:
            first, second = second, after_a_status()
    status = (second[0] - first[0]) / (second[1] - first[1])
    # The statuses from before the samples were smaller, so they are counted by their own size.
    statuses = [body for kind, _, body in heard if kind == "status"][: second[1]]
    return (second[0] - sum(map(len, map(msgpack.packb, statuses)))) / second[2] * len(
        fleet.channels
    ), status
