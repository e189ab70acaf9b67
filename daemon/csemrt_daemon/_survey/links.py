"""``[[inputs]]`` and ``[[outputs]]``."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from csemrt._wire.addresses import Broker
from csemrt_daemon._survey.keys import Table

_ENDPOINT = re.compile(r"tcp://[^\s/]+:(?P<port>\d{1,5})|ipc://.+")


def _endpoint(address: str) -> str:
    match = _ENDPOINT.fullmatch(address)
    if not match or not 0 < int(match["port"] or 1) < 2**16:
        raise ValueError('must be like "tcp://127.0.0.1:5601" or "ipc:///run/csemrt/in"')
    return address


def _broker_url(url: str) -> str:
    Broker.at(url)
    return url


class ZmqLink(Table):
    transport: Literal["zmq"]
    bind: Annotated[str, AfterValidator(_endpoint)] | None = None
    connect: Annotated[str, AfterValidator(_endpoint)] | None = None

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if (self.bind is None) == (self.connect is None):
            raise ValueError("give either bind or connect")
        return self

    @property
    def address(self) -> str:
        return self.bind or self.connect or ""


class ZmqInputLink(ZmqLink):
    socket: Literal["sub", "pull", "router"]


class MqttLink(Table):
    transport: Literal["mqtt"]
    url: Annotated[str, AfterValidator(_broker_url)]


InputLink = Annotated[ZmqInputLink | MqttLink, Field(discriminator="transport")]
OutputLink = Annotated[ZmqLink | MqttLink, Field(discriminator="transport")]
