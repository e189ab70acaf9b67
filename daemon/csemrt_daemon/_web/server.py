"""Serves the page, the API and the metrics to those who may look, without delaying stacks."""

import asyncio
import hashlib
import hmac
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from csemrt._core.errors import CsemrtError
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message
from csemrt_daemon._web import metrics, routes
from csemrt_daemon._web.source import PageData, UnknownNameError, encode
from csemrt_daemon._web.views.overview import overview

STATIC = Path(__file__).with_name("static")

_HEADERS = {
    # Plotly writes styles inline, and draws heat maps and snapshots as images of its own.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "base-uri 'none'; form-action 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}

_FORM = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="dark light"><title>csemrt</title>
<form style="font: 18px system-ui; margin: 20vh auto; width: fit-content">
<p>This monitor needs its access token.</p>
<input name="token" type="password" aria-label="Access token" autofocus> <button>Open</button>
</form></html>
"""

MOST_WATCHERS = 100
MOST_WAITING = 64  # requests queued for the worker
SEND_TIMEOUT_S = 10.0


def plotly_js() -> Path:
    spec = find_spec("plotly")  # finding it is instant, and importing it is not
    if spec is None or spec.origin is None:
        raise CsemrtError("the page needs plotly, which is not installed: pip install plotly")
    return Path(spec.origin).with_name("package_data") / "plotly.min.js"


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def from_own_page(request: web.Request) -> bool:
    """Whether a WebSocket comes from our own page. Browsers let any site open one."""
    origin = request.headers.get("Origin")
    try:
        return origin is None or urlsplit(origin).netloc == request.host
    except ValueError:
        return False


def _digest(secret: str) -> str:
    return hashlib.sha256(b"csemrt " + secret.encode(errors="replace")).hexdigest()


def require_token(token: str) -> Middleware:
    """Admit a bearer of the token. A browser gives it once, and is remembered by a cookie."""
    key = _digest(token)
    # Cookies ignore ports, and two daemons on one host may have different tokens.
    cookie = f"csemrt-{_digest(key)[:8]}"

    def right(offered: str) -> bool:
        return hmac.compare_digest(_digest(offered), key)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        if request.path == "/" and right(request.query.get("token", "")):
            welcome = web.Response(status=303, headers={"Location": "./"})
            welcome.set_cookie(cookie, key, httponly=True, samesite="Lax", max_age=90 * 86_400)
            return welcome
        remembered = hmac.compare_digest(_digest(request.cookies.get(cookie, "")), _digest(key))
        if remembered or (scheme.lower() == "bearer" and right(bearer.strip())):
            return await handler(request)
        challenge = {"WWW-Authenticate": "Bearer"}
        if request.path == "/":
            return web.Response(status=401, text=_FORM, content_type="text/html", headers=challenge)
        refusal = {"error": "this needs the access token: send 'Authorization: Bearer TOKEN'"}
        return web.json_response(refusal, status=401, headers=challenge)

    return guard


class Server:
    """The page's HTTP server. The daemon's only part is to call `show`, which never waits.

    Nothing is queued for a watcher: one that falls behind gets the newest overview next, and one
    that takes nothing for `SEND_TIMEOUT_S` is cut off. History is read on a single worker thread,
    so that any number of viewers take at most one thread's share of the machine.
    """

    def __init__(self, source: PageData, token: str | None = None) -> None:
        self._source = source
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="web")
        self._waiting = 0
        self._watchers: dict[asyncio.Event, web.Request] = {}
        self._overview: str | None = None
        app = web.Application(middlewares=[require_token(token)] if token else [])
        app.on_response_prepare.append(add_headers)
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
        self._source.store.close()

    def show(self, survey: Survey, status: Message) -> None:
        """Take the survey that is in force and a new status, and tell the watchers."""
        source = self._source
        source.survey, source.status = survey, status
        for station in source.latest.keys() - survey.settings.by_name.keys():
            del source.latest[station]
        self._overview = None
        for wake in self._watchers:
            wake.set()

    async def _watch(self, request: web.Request) -> web.StreamResponse:
        if not from_own_page(request):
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
            return _error(404 if isinstance(error, UnknownNameError) else 400, str(error))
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
