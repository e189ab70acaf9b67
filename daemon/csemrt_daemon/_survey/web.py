"""``[web]``."""

import re
from typing import Self

from pydantic import SecretStr, field_validator, model_validator

from csemrt._errors import CsemrtError
from csemrt._secrets import read_password
from csemrt_daemon._survey.keys import FilePath, Table

_BIND = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>\d{1,5})", re.ASCII)
_TOKEN = re.compile(r"[!-~]{8,200}")


def _address(bind: str) -> tuple[str, int]:
    found = _BIND.fullmatch(bind)
    if not found or not 0 < int(found["port"]) < 2**16:
        raise ValueError('must be a host and a port, like "127.0.0.1:8080" or "0.0.0.0:8080"')
    return found["v6"] or found["host"], int(found["port"])


class Web(Table):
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
