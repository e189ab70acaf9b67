"""The inputs and outputs: their settings and secrets, what is unsafe in them, and opening them."""

import asyncio
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from csemrt._core.errors import CsemrtError
from csemrt._survey.keys import SurveyFile
from csemrt._survey.links import MqttInputLink, MqttLink, MqttOutputLink, ZmqInputLink, ZmqLink
from csemrt._survey.load import Survey
from csemrt._wire.addresses import Broker, FeedAddress, is_loopback, is_mqtt
from csemrt._wire.secrets import Login, read_public_keys, read_secret_key
from csemrt_daemon._live.publish import Outbox
from csemrt_daemon._live.receive import Intake
from csemrt_daemon._live.record import Recorder
from csemrt_daemon._transmitter.supervisor import driver_for
from csemrt_drivers._links.link import Ask, Input, Link, Output
from csemrt_drivers._links.zeromq import Endpoint, InputSocket, Port, ZmqInput, ZmqOutput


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
    driver_for(survey)
    wanted = []
    for label, link in _labelled(survey):
        try:
            settings = _settings_of(link, survey.file.stations)
            wanted += [] if label == _DRIVER else [settings]  # the driver makes its own connection
        except CsemrtError as error:
            raise CsemrtError(f"{survey.path}: {label}.{error}") from None
    return wanted


def checked_links(survey: Survey) -> list[LinkSettings]:
    """The links of a survey that a daemon is to run."""
    if not survey.file.inputs:
        raise CsemrtError(f"{survey.path}: inputs: there is nothing to listen to, add [[inputs]]")
    return link_settings(survey)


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


class _Open(NamedTuple):
    link: Input | Output
    task: asyncio.Task[None]


class Links:
    """The open inputs and outputs. A reload leaves alone those that it does not change."""

    def __init__(self, intake: Intake, recorder: Recorder, outbox: Outbox, ask: Ask) -> None:
        self._intake, self._recorder, self._outbox, self._ask = intake, recorder, outbox, ask
        self._open: dict[LinkSettings, _Open] = {}
        self.inputs: list[Input] = []

    def __iter__(self) -> Iterator[Link]:
        return iter([*self.inputs, *self._outbox.outputs])

    @property
    def settings(self) -> list[LinkSettings]:
        return list(self._open)

    async def change_to(
        self, wanted: Sequence[LinkSettings], survey: Survey, group: asyncio.TaskGroup
    ) -> None:
        """If a link will not open this raises, and the caller should change back."""
        for settings in wanted:
            self._admit_more_keys(settings)
        leaving = [settings for settings in self._open if settings not in wanted]
        # New links open first, so that a mistake in one disturbs nothing, unless they take the
        # place of one that is leaving.
        waiting = []
        for settings in wanted:
            if settings in self._open:
                continue
            if _place(settings) in map(_place, leaving):
                waiting.append(settings)
            else:
                self._start(settings, survey.file, group)
        if any(self._open[settings].link in self.inputs for settings in leaving):
            await self._intake.lull()
            await self._recorder.flushed_or_failing()
        for settings in leaving:
            await self._stop(settings)
        for settings in waiting:
            self._start(settings, survey.file, group)

    async def close(self) -> None:
        await asyncio.gather(*map(self._stop, self.settings))

    def _admit_more_keys(self, new: LinkSettings) -> None:
        for old, (link, _) in list(self._open.items()):
            if (
                isinstance(new, ZmqSettings)
                and isinstance(old, ZmqSettings)
                and isinstance(link, Port)
                and new.socket == old.socket
                and new.endpoint.extends(old.endpoint)
            ):
                link.endpoint, self._open[new] = new.endpoint, self._open.pop(old)

    def _start(self, settings: LinkSettings, survey: SurveyFile, group: asyncio.TaskGroup) -> None:
        if source := self._input(settings, survey):
            self.inputs.append(source)
            self._open[settings] = _Open(
                source, group.create_task(source.run(self._intake.deliver))
            )
        else:
            self._outbox.outputs.append(output := self._output(settings, survey.survey.daemon))
            self._open[settings] = _Open(output, group.create_task(output.run()))

    async def _stop(self, settings: LinkSettings) -> None:
        link, task = self._open.pop(settings)
        outbox = self._outbox
        self.inputs = [source for source in self.inputs if source is not link]
        outbox.outputs = [output for output in outbox.outputs if output is not link]
        await link.finish()
        task.cancel()
        await asyncio.wait([task])
        await link.close()

    def _input(self, settings: LinkSettings, survey: SurveyFile) -> Input | None:
        if isinstance(settings, ZmqSettings):
            return ZmqInput(settings.socket, settings.endpoint) if settings.socket else None
        from csemrt_drivers._links.mqtt import MqttInput

        if not settings.is_input:
            return None
        stations, only = settings.only or survey.stations, bool(settings.only)
        return MqttInput(settings.url, settings.login, survey.survey.daemon, stations, only)

    def _output(self, settings: LinkSettings, daemon: str) -> Output:
        if isinstance(settings, ZmqSettings):
            return ZmqOutput(settings.endpoint, self._outbox.latest, self._ask)
        from csemrt_drivers._links.mqtt import MqttOutput

        return MqttOutput(settings.url, settings.login, daemon, self._ask, settings.status_every_s)


def _place(settings: LinkSettings) -> object:
    """What two links cannot share: a port, or a session at a broker."""
    if isinstance(settings, MqttSettings):
        return settings.is_input
    return settings.endpoint.address.rpartition(":")[2]
