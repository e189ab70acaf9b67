"""Clients at the other end of a survey's inputs and outputs."""

import re
from collections.abc import Sequence
from typing import Any, Literal

from csemrt._core.errors import CsemrtError
from csemrt._survey.keys import SurveyFile
from csemrt._survey.links import MqttLink, ZmqLink
from csemrt.client import Publisher, Subscriber

_PEER_SOCKETS: dict[str, Literal["dealer", "push", "pub"]] = {
    "router": "dealer",
    "pull": "push",
    "sub": "pub",
}


def url_of(link: MqttLink | ZmqLink) -> str:
    """The link's address, as seen from this host."""
    if isinstance(link, MqttLink):
        return link.url
    return re.sub(r"^tcp://(\*|0\.0\.0\.0):", "tcp://127.0.0.1:", link.address)


def _credentials(link: MqttLink | ZmqLink) -> dict[str, Any] | None:
    """The daemon's own credentials, which whoever can read them may use."""
    if isinstance(link, MqttLink):
        return link.model_dump(exclude={"transport", "url"}, exclude_none=True)
    own = link.secret_key_file
    return {"secret_key_file": own, "server_key_file": own} if own else None


def publisher_for(survey: SurveyFile) -> Publisher:
    """A publisher to the survey's first input."""
    if not survey.inputs:
        raise CsemrtError("the survey has no [[inputs]] to send to: add one")
    link = survey.inputs[0]
    if isinstance(link, MqttLink):
        return Publisher(link.url, credentials=_credentials(link))
    return Publisher(
        url_of(link),
        socket=_PEER_SOCKETS[link.socket],
        bind=link.bind is None,
        credentials=_credentials(link),
    )


def subscriber_for(
    survey: SurveyFile, kinds: Sequence[str], stations: Sequence[str] = ()
) -> Subscriber:
    """A subscriber to the survey's first output."""
    if not survey.outputs:
        raise CsemrtError("the survey has no [[outputs]] to listen to: add one")
    link = survey.outputs[0]
    bind = isinstance(link, ZmqLink) and link.bind is None
    return Subscriber(
        url_of(link), kinds=kinds, stations=stations, bind=bind, credentials=_credentials(link)
    )
