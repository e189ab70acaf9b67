"""The yardstick: only receive, unpack and commit. ``python -m benchmarks.speed.bare URL FILE N``"""

import asyncio
import socket
import sqlite3
import sys

import aiomqtt
import msgpack
import zmq

BATCH = 1000


def opened(path):
    db = sqlite3.connect(path)
    db.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
        "CREATE TABLE blocks (station, t0_ns, data);"
        "CREATE INDEX by_time ON blocks (station, t0_ns)"
    )
    return db


def commit(db, payloads):
    rows = [(m["station"], m["t0_ns"], m["data"]) for m in map(msgpack.unpackb, payloads)]
    with db:
        db.executemany("INSERT INTO blocks VALUES (?, ?, ?)", rows)


def over_zeromq(url, db, count):
    source = zmq.Context().socket(zmq.PULL)
    source.bind(url)
    print("ready", flush=True)
    for left in range(count, 0, -BATCH):
        commit(db, [source.recv_multipart()[1] for _ in range(min(left, BATCH))])


async def over_mqtt(url, db, count):
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    port = int(url.rpartition(":")[2])
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe("csem/samples/#", qos=1)
        print("ready", flush=True)
        for left in range(count, 0, -BATCH):
            commit(db, [(await anext(client.messages)).payload for _ in range(min(left, BATCH))])


if __name__ == "__main__":
    url, path, count = sys.argv[1:]
    if url.startswith("mqtt"):
        asyncio.run(over_mqtt(url, opened(path), int(count)))
    else:
        over_zeromq(url, opened(path), int(count))
    print("done", flush=True)
