"""A noisy recording, a sender that waits for acks on a plain socket, and the stacks to expect."""

import resource
from dataclasses import asdict

import msgpack
import numpy as np

from csemrt import Fix
from csemrt._store.reader import StoreReader
from csemrt._survey.load import load_survey
from csemrt._wire.stacks import stack_to_message
from tests.rig import synthetic
from tests.rig.daemon import frames, tf_of, wait_for
from tests.rig.synthetic import NS, T0, stack_all

RATE_HZ = 31.25
MINUTE = 60 * NS


def recording(minutes, stations=("R1",), channels=("Ex",), block_s=2.048):
    """Noise makes every stack depend on every one of its samples."""
    rng, t = np.random.default_rng(5), synthetic.times(RATE_HZ, -8, 60 * minutes + 12)
    field = synthetic.signal(t, lambda t, f: synthetic.whole_space(1500 + t / 4, f))
    streams = [synthetic.cut("TX", {"I": synthetic.signal(t)}, t, RATE_HZ, block_s)]
    for station in stations:
        noisy = {name: field + 0.1 * field.std() * rng.normal(size=len(t)) for name in channels}
        streams.append(synthetic.cut(station, noisy, t, RATE_HZ, block_s))
    return synthetic.in_order(*streams)


def before(blocks, seconds):
    """How many of the blocks have come by a time."""
    return sum(block.end_ns <= T0 + seconds * NS for block in blocks)


def numbered(record, seq):
    """A block or a fix as a message that asks to be acknowledged."""
    if not isinstance(record, Fix):
        return frames(record, seq=seq)
    body = {key: value for key, value in asdict(record).items() if value is not None}
    return [f"csem/nav/{record.station}/v1".encode(), msgpack.packb(body | {"ack_seq": seq})]


class Courier:
    """Sends to a daemon's ``router`` input, and keeps what is not acknowledged."""

    def __init__(self, daemon):
        self._socket = daemon.sender
        self.pending, self.acknowledged = {}, []
        self._seq = 0

    def send(self, blocks):
        for block in blocks:
            self._seq += 1
            self.pending[self._seq] = block
            self._socket.send_multipart(numbered(block, self._seq))

    def resend(self):
        for seq, block in self.collect().items():
            self._socket.send_multipart(numbered(block, seq))

    def collect(self):
        while self._socket.poll(0):
            for seq in msgpack.unpackb(self._socket.recv_multipart()[1])["seq"]:
                if seq in self.pending:
                    self.acknowledged.append(self.pending.pop(seq))
        return self.pending

    def deliver(self, blocks=()):
        self.send(blocks)
        wait_for(lambda: not self.collect(), "the acknowledgements")


def settle(daemon):
    """Wait for the revisions, which a stop gives only a few seconds."""
    daemon.status()
    daemon.status(lambda status: not status["catching_up"])


def stored_stacks(daemon):
    with StoreReader(daemon.data_dir) as store:
        return {(m["station"], m["start_ns"]): m for m in store.stack_messages()}


def stored_blocks(daemon, stations=("TX", "R1")):
    with StoreReader(daemon.data_dir) as store:
        return contents(block for station in stations for block in store.blocks(station))


def contents(blocks):
    return {(block.station, block.t0_ns, block.data.tobytes()) for block in blocks}


def clean_stacks(daemon, blocks):
    """What the engine makes of the blocks in one pass, with no daemon, link or store."""
    stacks = stack_all(load_survey(daemon.survey).settings, blocks)
    return {(stack.station, stack.start_ns): stack_to_message(stack) for stack in stacks}


def assert_same_stacks(got, expected):
    assert got.keys() == expected.keys()
    for key, stack in expected.items():
        for name, channel in stack["channels"].items():
            other, where = got[key]["channels"][name], f"{key[0]} {(key[1] - T0) / NS} s {name}"
            assert other["windows"] == channel["windows"], where
            assert list(other["flags"]) == list(channel["flags"]), where
            np.testing.assert_allclose(
                tf_of(got[key], name), tf_of(stack, name), 1e-6, 0, True, where
            )
            np.testing.assert_allclose(other["var"], channel["var"], 1e-6, 0, True, where)


def limit_writes(daemon, size):
    """No file of the daemon's, its log included, can be written beyond this size."""
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def alarm(status, code, station=None):
    """That alarm, if a status lists it."""
    return next((a for a in status["alarms"] if (a["code"], a["station"]) == (code, station)), None)


def assert_same_message(got, expected, where="stack"):
    """Whole messages, but for their numbering. Batching alone changes the last few digits."""
    if isinstance(expected, dict):
        numbering = {"revision", "run_id", "n"}
        assert got.keys() - numbering == expected.keys() - numbering, where
        for key in expected.keys() - numbering:
            if key.rpartition("_")[2] not in ("re", "im"):
                assert_same_message(got[key], expected[key], f"{where}.{key}")
            elif key.endswith("re"):  # one part of a complex number may be all rounding
                ours, theirs = (
                    np.add(m[key], 1j * np.array(m[f"{key[:-2]}im"])) for m in (got, expected)
                )
                np.testing.assert_allclose(ours, theirs, 1e-6, err_msg=f"{where}.{key}")
    elif isinstance(expected, list | tuple) and expected and isinstance(expected[0], float):
        peak = np.nanmax(np.abs([*expected, 0])) * where.endswith(("step", "impulse"))
        np.testing.assert_allclose(got, expected, 1e-6, 1e-6 * peak, err_msg=where)
    else:
        assert msgpack.packb(got) == msgpack.packb(expected), f"{where}: {got} != {expected}"
