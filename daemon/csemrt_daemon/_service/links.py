"""The links that a survey file lists, with their secrets read in, and what is unsafe in them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from csemrt._core.errors import CsemrtError
from csemrt._survey.links import MqttInputLink, MqttLink, MqttOutputLink, ZmqInputLink, ZmqLink
from csemrt._survey.load import Survey
from csemrt._wire.addresses import Broker, FeedAddress, is_loopback, is_mqtt
from csemrt._wire.secrets import Login, read_public_keys, read_secret_key
from csemrt_drivers._links.zeromq import Endpoint, InputSocket


class ZmqSettings(NamedTuple):
    """``socket`` is None for an output."""

    socket: InputSocket | None
    endpoint: Endpoint


class MqttSettings(NamedTuple):
    """An input takes the samples of ``only`` some stations, or of all if it names none."""

    is_input: bool
    url: str
    login: Login
    only: tuple[str, ...]
    status_every_s: int


LinkSettings = ZmqSettings | MqttSettings
_DRIVER = "transmitter.driver"


def link_settings(survey: Survey) -> list[LinkSettings]:
    """Only the daemon and ``csemrt check`` read the secrets: other verbs need no right to."""
    plans = []
    for label, link in _labelled(survey):
        try:
            plan = _settings_of(link, survey.file.stations)
            plans += [] if label == _DRIVER else [plan]  # the driver makes its own connection
        except CsemrtError as error:
            raise CsemrtError(f"{survey.path}: {label}.{error}") from None
    return plans


def risks_of(survey: Survey) -> Iterator[str]:
    secrets: dict[str, Path | None] = {}
    for label, link in _labelled(survey):
        if isinstance(link, MqttLink):
            broker = Broker.at(link.url)
            secrets[f"{label}.password_file"] = link.password_file
            secrets[f"{label}.key_file"] = link.key_file
            if link.password_file and not broker.tls and not is_loopback(broker.host):
                yield f"{label} sends its password over the network in clear: use mqtts://"
        else:
            secrets[f"{label}.secret_key_file"] = link.secret_key_file
            scheme, _, place = (link.bind or "").partition("://")
            is_open = scheme == "tcp" and not is_loopback(place.rpartition(":")[0])
            if is_open and not link.secret_key_file:
                yield _open(label, link.address, "set secret_key_file and allowed_keys")
    if web := survey.file.web:
        secrets["web.token_file"] = web.token_file
        if not (web.token or web.token_file or is_loopback(web.address[0])):
            yield _open("web", web.bind, "set token_file")
    for url in survey.file.navigation.feeds if survey.file.navigation else ():
        feed = FeedAddress.parse(url)
        if feed.scheme == "udp" and not is_loopback(feed.place):
            yield _open("navigation.feeds", url, "let a firewall admit only the ship's navigation")
    for key, path in secrets.items():
        if path and path.stat().st_mode & 0o004:
            yield f"{key} can be read by every user: chmod o-r {path}"


def _open(label: str, address: str, remedy: str) -> str:
    return (
        f"{label} binds {address}, open to the network with no authentication: "
        f"bind 127.0.0.1, or {remedy}"
    )


def _labelled(survey: Survey) -> Iterator[tuple[str, ZmqLink | MqttLink]]:
    for table, links in ("inputs", survey.file.inputs), ("outputs", survey.file.outputs):
        for number, link in enumerate(links, 1):
            yield f"{table}[{number}]", link
    driver = survey.file.transmitter.driver
    if driver and driver.name == "controller" and is_mqtt((keys := driver.model_dump())["url"]):
        keys = {key: keys[key] for key in keys.keys() & MqttLink.model_fields.keys()}
        yield _DRIVER, MqttLink(transport="mqtt", **keys)


def _settings_of(link: ZmqLink | MqttLink, stations: tuple[str, ...]) -> LinkSettings:
    if isinstance(link, MqttLink):
        login = link.login.read(Broker.at(link.url).tls)
        if isinstance(link, MqttOutputLink):
            return MqttSettings(False, link.url, login, (), link.status_every_s)
        only = stations if isinstance(link, MqttInputLink) and link.only_listed else ()
        return MqttSettings(True, link.url, login, only, 0)
    secret = read_secret_key(link.secret_key_file) if link.secret_key_file else None
    allowed = read_public_keys(link.allowed_keys, "allowed_keys") if link.allowed_keys else ()
    endpoint = Endpoint(link.address, link.bind is not None, secret, frozenset(allowed))
    return ZmqSettings(link.socket if isinstance(link, ZmqInputLink) else None, endpoint)
