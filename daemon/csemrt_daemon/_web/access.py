"""Who may look: an optional token, and headers that keep the page to itself."""

import hashlib
import hmac
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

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


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def from_own_page(request: web.Request) -> bool:
    """Browsers let any site open a WebSocket to us, but say which one it is."""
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
