"""The keys of ``[[inputs]]``, ``[[outputs]]`` and ``[web]``."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from csemrt._core.errors import CsemrtError
from csemrt._survey.values import FilePath, Keys
from csemrt._wire.addresses import Broker
from csemrt._wire.secrets import LoginFiles, read_password

_ENDPOINT = re.compile(r"tcp://[^\s/]+:(?P<port>\d{1,5})|ipc://.+")

_BIND = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>\d{1,5})", re.ASCII)
_TOKEN = re.compile(r"[!-~]{8,200}")


def _endpoint(address: str) -> str:
    match = _ENDPOINT.fullmatch(address)
    if not match or not 0 < int(match["port"] or 1) < 2**16:
        raise ValueError('must be like "tcp://127.0.0.1:5601" or "ipc:///run/csemrt/in"')
    return address


def _broker_url(url: str) -> str:
    Broker.at(url)
    return url


class ZmqLink(Keys):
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


class MqttLink(Keys):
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


def _address(bind: str) -> tuple[str, int]:
    found = _BIND.fullmatch(bind)
    if not found or not 0 < int(found["port"]) < 2**16:
        raise ValueError('must be a host and a port, like "127.0.0.1:8080" or "0.0.0.0:8080"')
    return found["v6"] or found["host"], int(found["port"])


class WebKeys(Keys):
    bind: str = "127.0.0.1:8080"
    token: SecretStr | None = None
    token_file: FilePath | None = None

    @field_validator("bind")
    @classmethod
    def _host_and_port(cls, bind: str) -> str:
        _address(bind)
        return bind

    @field_validator("token", mode="before")
    @classmethod
    def _fit_for_a_header(cls, token: object) -> SecretStr:
        if not (isinstance(token, str) and _TOKEN.fullmatch(token)):
            raise ValueError("must be 8 to 200 ASCII characters in quotes, with no spaces")
        return SecretStr(token)

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token and self.token_file:
            raise ValueError("give token or token_file, not both")
        return self

    def read_token(self) -> str | None:
        if not self.token_file:
            return self.token.get_secret_value() if self.token else None
        token = read_password(self.token_file, "web.token_file").strip()
        if not _TOKEN.fullmatch(token):
            raise CsemrtError("web.token_file: must hold 8 to 200 ASCII characters, with no spaces")
        return token

    @property
    def address(self) -> tuple[str, int]:
        return _address(self.bind)

    @property
    def url(self) -> str:
        """Where a browser on this host finds the page."""
        host, port = self.address
        return f"http://{f'localhost:{port}' if host in ('0.0.0.0', '::') else self.bind}/"
