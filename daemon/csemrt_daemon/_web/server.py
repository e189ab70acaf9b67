"""Serves the page, the API and the metrics, at no cost to the pipeline from a slow client."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiohttp import web

from csemrt._errors import CsemrtError
from csemrt_daemon._web import access, metrics, routes
from csemrt_daemon._web.assets import STATIC, plotly_js
from csemrt_daemon._web.data.overview import overview
from csemrt_daemon._web.query import encode
from csemrt_daemon._web.source import Source, Unknown

MOST_WATCHERS = 100
MOST_WAITING = 64  # requests queued for the worker
SEND_TIMEOUT_S = 10.0

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Server:
    """The pipeline's only part is to call `refresh`, which never waits.

    Nothing is queued for a watcher: one that falls behind gets the newest overview next, and one
    that takes nothing for `SEND_TIMEOUT_S` is cut off. History is read on a single worker thread,
    so that any number of viewers take at most one thread's share of the machine.
    """

    def __init__(self, source: Source, token: str | None = None) -> None:
        self._source = source
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="web")
        self._waiting = 0
        self._watchers: dict[asyncio.Event, web.Request] = {}
        self._overview: str | None = None
        app = web.Application(middlewares=[access.require_token(token)] if token else [])
        app.on_response_prepare.append(access.add_headers)
        app.add_routes(self._routes())
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.2, handler_cancellation=True
        )

    def _routes(self) -> list[web.RouteDef]:
        files = {f"/static/{path.name}": path for path in STATIC.iterdir()}
        files |= {"/": STATIC / "index.html", "/static/plotly.js": plotly_js()}
        return [
            *(web.get(address, _file(path)) for address, path in files.items()),
            *(web.get(f"/api/v1/{name}", self._json(route)) for name, route in routes.API.items()),
            *(web.get(f"/parts/{name}", self._json(route)) for name, route in routes.PARTS.items()),
            web.get("/api/v1/status", self._status),
            web.get("/api/v1/events", self._watch),
            web.get("/metrics", self._metrics),
        ]

    async def start(self, host: str, port: int) -> None:
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, host, port).start()
        except OSError as error:
            await self.close()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise CsemrtError(
                f"the page cannot listen on {host}:{port} ({cause}): change [web] bind"
            ) from None

    async def close(self) -> None:
        for request in self._watchers.values():
            _cut(request)
        await self._runner.cleanup()
        await asyncio.to_thread(self._worker.shutdown, cancel_futures=True)

    def refresh(self) -> None:
        """Tell the watchers that there is a new status."""
        self._overview = None
        for wake in self._watchers:
            wake.set()

    async def _watch(self, request: web.Request) -> web.StreamResponse:
        if not access.from_own_page(request):
            return _error(403, "pages from other sites may not watch this monitor")
        if len(self._watchers) >= MOST_WATCHERS:
            return _error(503, f"there are {MOST_WATCHERS} watchers already")
        socket = web.WebSocketResponse(compress=False, max_msg_size=1024)
        wake = asyncio.Event()
        self._watchers[wake] = request
        try:
            await socket.prepare(request)
            async with asyncio.TaskGroup() as tasks:
                pushing = tasks.create_task(self._push(socket, wake, request))
                await socket.receive()  # a watcher has nothing to say but goodbye
                pushing.cancel()
        finally:
            del self._watchers[wake]
        return socket

    async def _push(
        self, socket: web.WebSocketResponse, wake: asyncio.Event, request: web.Request
    ) -> None:
        try:
            while True:
                wake.clear()
                self._overview = self._overview or encode(overview(self._source)).decode()
                async with asyncio.timeout(SEND_TIMEOUT_S):
                    await socket.send_str(self._overview)
                await wake.wait()
        except (TimeoutError, ConnectionError):
            _cut(request)

    async def _status(self, request: web.Request) -> web.Response:
        return web.Response(body=encode(self._source.status), content_type="application/json")

    async def _metrics(self, request: web.Request) -> web.Response:
        return await self._work(lambda: metrics.exposition(self._source), metrics.CONTENT_TYPE)

    def _json(self, route: routes.Route) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            given = {**request.query, **request.match_info}
            return await self._work(lambda: encode(route(self._source, given)), "application/json")

        return handle

    async def _work(self, job: Callable[[], bytes], content_type: str) -> web.Response:
        if self._waiting >= MOST_WAITING:
            return _error(503, "too many requests are waiting: try again")
        self._waiting += 1
        try:
            body = await asyncio.get_running_loop().run_in_executor(self._worker, job)
        except CsemrtError as error:
            return _error(404 if isinstance(error, Unknown) else 400, str(error))
        finally:
            self._waiting -= 1
        return web.Response(body=body, headers={"Content-Type": content_type})


def _file(path: Path) -> Handler:
    async def handle(request: web.Request) -> web.FileResponse:
        return web.FileResponse(path)

    return handle


def _error(status: int, cause: str) -> web.Response:
    return web.json_response({"error": cause}, status=status)


def _cut(request: web.Request) -> None:
    """Drop a connection with whatever it has not taken: closing would wait for it."""
    if request.transport:
        request.transport.abort()
