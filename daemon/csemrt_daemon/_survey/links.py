"""``[[inputs]]`` and ``[[outputs]]``."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from csemrt._secrets import LoginFiles
from csemrt._wire.addresses import Broker
from csemrt_daemon._survey.keys import FilePath, Table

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
    secret_key_file: FilePath | None = None
    allowed_keys: FilePath | None = None

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if (self.bind is None) == (self.connect is None):
            raise ValueError("give either bind or connect")
        if (self.secret_key_file is None) != (self.allowed_keys is None):
            raise ValueError("secret_key_file and allowed_keys go together: give both")
        return self

    @property
    def address(self) -> str:
        return self.bind or self.connect or ""


class ZmqInputLink(ZmqLink):
    socket: Literal["sub", "pull", "router"]


class MqttLink(Table):
    transport: Literal["mqtt"]
    url: Annotated[str, AfterValidator(_broker_url)]
    username: str | None = None
    password_file: FilePath | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @property
    def login(self) -> LoginFiles:
        files = self.password_file, self.ca_file, self.cert_file, self.key_file
        return LoginFiles(self.username, *files)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.login.check(Broker.at(self.url).tls)
        return self


class MqttInputLink(MqttLink):
    only_listed: bool = False


class MqttOutputLink(MqttLink):
    status_every_s: Annotated[int, Field(ge=1, le=86_400)] = 1


InputLink = Annotated[ZmqInputLink | MqttInputLink, Field(discriminator="transport")]
OutputLink = Annotated[ZmqLink | MqttOutputLink, Field(discriminator="transport")]
