"""The daemon's side of the monitor: it notes what is published, and nothing more."""

from collections.abc import Sequence

from csemrt._core.records import Stack
from csemrt._survey.links import WebKeys
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message
from csemrt_daemon._navigation.live import Locating
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._system.logs import log
from csemrt_daemon._web.server import Server
from csemrt_daemon._web.source import PageData


class Monitor(Feature):
    def __init__(
        self, context: Context, pipeline: Pipeline, locating: Locating, web: WebKeys
    ) -> None:
        self._context, self._pipeline, self._locating, self._web = context, pipeline, locating, web
        self._source = PageData(context.survey, context.survey.settings, locating.lines)
        self._token = web.read_token()
        self._server = Server(self._source, self._token)

    async def start(self) -> None:
        host, port = self._web.address
        await self._server.start(host, port)
        log.info("the page is up", url=self._web.url)

    async def close(self) -> None:
        await self._server.close()
        self._source.store.close()

    def carries_on(self, old: Survey, new: Survey) -> bool:
        return new.file.web == self._web and self._web.read_token() == self._token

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
            source.survey, source.settings = self._context.survey, self._pipeline.engine.settings
            source.status, source.lines = messages[-1], self._locating.lines
            for station in source.latest.keys() - source.settings.by_name.keys():
                del source.latest[station]
            self._server.refresh()
