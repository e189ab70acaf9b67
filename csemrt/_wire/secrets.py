"""Keys, passwords and certificates, read from their files.

No error quotes a secret, nor the name of its file: that may be the secret, put in by mistake.
"""

import re
import ssl
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from csemrt._core.errors import CsemrtError

_Z85 = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"
# A key alone on its line, or as ZeroMQ's certificates spell it.
_KEY = re.compile(rf"^\s*(?:(public|secret)-key\s*=\s*)?[\"']?({_Z85})[\"']?\s*$", re.MULTILINE)


def _read(path: Path, key: str) -> str:
    try:
        raw = path.read_bytes()
        return raw.decode("utf-16" if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise CsemrtError(f"{key}: cannot read the file: {error.strerror}") from None
    except UnicodeError:
        raise CsemrtError(f"{key}: the file is not text in UTF-8") from None


def _keys(path: Path, key: str, unwanted: str) -> list[bytes]:
    found = _KEY.findall(_read(path, key))
    # A rule of 40 hashes or dashes is a comment.
    return [text.encode() for kind, text in found if kind != unwanted and len(set(text)) > 3]


def read_secret_key(path: Path) -> bytes:
    for secret in _keys(path, "secret_key_file", unwanted="public"):
        try:
            zmq.curve_public(secret)
        except zmq.ZMQError:
            break
        return secret
    raise CsemrtError("secret_key_file: the file holds no secret key: make one with csemrt keys")


def read_public_keys(path: Path, key: str) -> list[bytes]:
    """The public keys in a file, or in a folder's ``*.key`` files."""
    if path.is_dir():
        return [k for file in sorted(path.glob("*.key")) for k in read_public_keys(file, key)]
    if keys := _keys(path, key, unwanted="secret"):
        return keys
    raise CsemrtError(f"{key}: {path} holds no public key: make one with csemrt keys")


@dataclass(frozen=True, slots=True)
class Login:
    """An MQTT client's credentials and certificates."""

    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def tls_context(self) -> ssl.SSLContext:
        """A TLS context that checks the broker against ``ca_file``, or the system's authorities."""
        key = "ca_file"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                key = "cert_file and key_file"
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except ssl.SSLError:
            raise CsemrtError(f"{key}: must be in PEM form, with no passphrase") from None
        except OSError as error:
            raise CsemrtError(f"{key}: cannot read the file: {error.strerror}") from None
        return context


@dataclass(frozen=True, slots=True)
class LoginFiles:
    """The keys with which a link logs in to a broker. Making one reads no file."""

    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def check(self, tls: bool) -> None:
        if self.password_file and self.username is None:
            raise CsemrtError("password_file needs username")
        if self.key_file and not self.cert_file:
            raise CsemrtError("key_file needs cert_file")
        if (self.ca_file or self.cert_file) and not tls:
            raise CsemrtError("certificates are only used with TLS: start the url with mqtts://")

    def read(self, tls: bool) -> Login:
        """Read the password, and try the certificates."""
        password = read_password(self.password_file) if self.password_file else None
        login = Login(self.username, password, self.ca_file, self.cert_file, self.key_file)
        if tls:
            login.tls_context()
        return login


def read_password(path: Path, key: str = "password_file") -> str:
    password = _read(path, key).strip("\r\n")
    if not password or "\n" in password:
        raise CsemrtError(f"{key}: the file must hold the secret alone, on one line")
    return password
