"""Read a daemon's stacks, or send it samples, over ZeroMQ or MQTT.

>>> with Subscriber("tcp://127.0.0.1:5602") as daemon:  # doctest: +SKIP
...     for stack in daemon.stacks():
...         print(stack.station, abs(stack.channels["Ex"].tf))
"""

from csemrt.client._publisher import Publisher
from csemrt.client._subscriber import Message, Subscriber

__all__ = ["Message", "Publisher", "Subscriber"]
