import asyncio
import gc

import aiomqtt
import pytest

from csemrt_drivers._links.mqtt import QuietClient

pytestmark = pytest.mark.slow


async def test_a_broker_that_goes_as_a_message_is_queued_leaves_no_traceback(broker, caplog):
    async with QuietClient("127.0.0.1", broker.port) as client:
        broker.stop()
        await asyncio.sleep(0)  # this task resumes in the turn that also finds the socket closed
        with pytest.raises(aiomqtt.MqttError):
            await client.publish("csem/status/a/v1", b"", timeout=0.1)
        with pytest.raises(aiomqtt.MqttError, match="Disconnected"):
            await anext(client.messages)
    assert [record.message for record in caplog.records if record.exc_info] == []


async def test_a_lost_connection_that_nobody_asked_about_leaves_no_traceback(broker, caplog):
    async with QuietClient("127.0.0.1", broker.port) as client:
        broker.stop()
        await asyncio.sleep(0.05)
    del client
    await asyncio.sleep(0.05)  # for its own task to end
    gc.collect()
    assert [record.message for record in caplog.records if record.exc_info] == []
