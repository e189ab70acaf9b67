"""The daemon's side of the monitor: it notes what is published, and nothing more."""

from collections.abc import Sequence

from csemrt._records import Stack
from csemrt._wire.stacks import Message
from csemrt_daemon._navigation.live import Locating
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.logs import log
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._survey.load import Setup
from csemrt_daemon._survey.web import Web
from csemrt_daemon._web.server import Server
from csemrt_daemon._web.source import Source


class Monitor(Feature):
    def __init__(self, context: Context, pipeline: Pipeline, locating: Locating, web: Web) -> None:
        self._context, self._pipeline, self._locating, self._web = context, pipeline, locating, web
        self._source = Source(context.setup, context.setup.settings, locating.lines)
        self._token = web.read_token()
        self._server = Server(self._source, self._token)

    async def start(self) -> None:
        host, port = self._web.address
        await self._server.start(host, port)
        log.info("the page is up", url=self._web.url)

    async def close(self) -> None:
        await self._server.close()
        self._source.store.close()

    def carries_on(self, old: Setup, new: Setup) -> bool:
        return new.survey.web == self._web and self._web.read_token() == self._token

    def on_running(self, stacks: Sequence[Stack]) -> None:
        for stack in stacks:
            self._source.latest[stack.station] = stack
            self._source.since_ns.setdefault(stack.station, stack.end_ns)

    def on_published(self, kind: str, messages: Sequence[Message]) -> None:
        source = self._source
        if kind == "stack":
            stations = {message["station"] for message in messages}

            def stored() -> None:
                for station in stations:
                    source.versions[station] = source.versions.get(station, 0) + 1

            self._context.recorder.add(then=stored)
        elif kind == "status":
            source.setup, source.settings = self._context.setup, self._pipeline.engine.settings
            source.status, source.lines = messages[-1], self._locating.lines
            for station in source.latest.keys() - source.settings.by_name.keys():
                del source.latest[station]
            self._server.refresh()
