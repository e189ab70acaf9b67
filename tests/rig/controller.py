"""A vendor's controller, as docs/reference/transmitter-drivers.md describes it."""

import asyncio
from contextlib import asynccontextmanager, suppress

import aiomqtt
import msgpack
import zmq.asyncio

from csemrt.waveforms import SwitchTable
from csemrt_drivers.transmitters import Change, RefusedError


def answer(sequencer, payload):
    command = msgpack.unpackb(payload)
    reply = {"run_id": command["run_id"], "n": command["n"], "ok": True}
    if command["command"] == "off":
        sequencer.off()
    elif command["command"] == "upload":
        try:
            sequencer.queue([_change(item) for item in command["changes"]])
        except RefusedError as error:
            reply |= {"ok": False, "error": str(error)}
    else:
        report = sequencer.report()
        reply |= {"t_ns": report.t_ns, "running": _item(report.running)}
        reply["pending"] = [_item(change) for change in report.pending]
    return msgpack.packb(reply)


def _change(item):
    table = item["segments"] and SwitchTable(tuple(item["segments"]), item["clock_hz"])
    return Change(item["from_ns"], table)


def _item(change):
    table = change.table
    keys = {"segments": table.segments, "clock_hz": table.clock_hz} if table else {}
    return {"from_ns": change.from_ns, **keys}


@asynccontextmanager
async def _running(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


@asynccontextmanager
async def zmq_controller(sequencer, url="tcp://127.0.0.1:*"):
    async def serve():
        while True:
            sender, _, payload = await router.recv_multipart()
            await router.send_multipart([sender, b"csem/txreply/TX/v1", answer(sequencer, payload)])

    with zmq.asyncio.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger = 0
        router.bind(url)
        async with _running(serve()):
            yield router.last_endpoint.decode()


@asynccontextmanager
async def mqtt_controller(sequencer, port, **login):
    async def serve():
        async for message in client.messages:
            await client.publish("csem/txreply/TX/v1", answer(sequencer, message.payload))

    async with aiomqtt.Client("127.0.0.1", port, **login) as client:
        await client.subscribe("csem/txcommand/TX/v1")
        async with _running(serve()):
            yield f"mqtt://127.0.0.1:{port}"
