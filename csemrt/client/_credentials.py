"""A client's credentials: a small TOML file, or a mapping with the same keys."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from csemrt._core.errors import CsemrtError
from csemrt._wire.secrets import Login, read_password, read_public_keys, read_secret_key

Credentials = str | os.PathLike[str] | Mapping[str, str | os.PathLike[str]] | None

_CURVE_KEYS = "secret_key_file", "server_key_file"
_LOGIN_KEYS = "username", "password_file", "ca_file", "cert_file", "key_file"


class CurveKeys(NamedTuple):
    """A client's own secret key, and the daemon's public key."""

    secret_key: bytes
    server_key: bytes


def curve_of(credentials: Credentials) -> CurveKeys | None:
    if credentials is None:
        return None
    _, files = _read(credentials)
    if not all(key in files for key in _CURVE_KEYS):
        raise CsemrtError(f"credentials for ZeroMQ need {' and '.join(_CURVE_KEYS)}")
    servers = read_public_keys(files["server_key_file"], "server_key_file")
    if len(servers) != 1:
        raise CsemrtError("server_key_file must hold one public key, the daemon's")
    return CurveKeys(read_secret_key(files["secret_key_file"]), servers[0])


def login_of(credentials: Credentials) -> Login:
    username, files = _read(credentials or {})
    password = read_password(files["password_file"]) if "password_file" in files else None
    return Login(username, password, *(files.get(key) for key in _LOGIN_KEYS[2:]))


def _read(
    credentials: str | os.PathLike[str] | Mapping[str, str | os.PathLike[str]],
) -> tuple[str | None, dict[str, Path]]:
    """The user's name, and the files."""
    if isinstance(credentials, Mapping):
        folder, table = Path(), dict(credentials)
    else:
        folder = Path(credentials).parent
        try:
            table = tomllib.loads(Path(credentials).read_text("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeError) as error:
            raise CsemrtError(f"{credentials}: not valid TOML: {error}") from None
    known = *_CURVE_KEYS, *_LOGIN_KEYS
    for key, value in table.items():
        if key not in known:
            raise CsemrtError(f"credentials: unknown key {key!r}: the keys are {', '.join(known)}")
        if not isinstance(value, str | os.PathLike):
            raise CsemrtError(f"credentials: {key} must be text in quotes")
    username = table.pop("username", None)
    files = {key: folder / Path(value).expanduser() for key, value in table.items()}
    return None if username is None else str(username), files
