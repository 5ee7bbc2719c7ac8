"""What the demo puts in front of the gateway: the example app, and a check on who is calling."""

from importlib.resources import files
from pathlib import PurePath

import msgspec
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from gateway.cli.demo.settings import customer_name, customer_token
from gateway.model.errors import Forbidden
from gateway.sandbox.business import Business
from gateway.web.exchange import Exchange
from gateway.web.origins import check_local

APP_PATH = "/app/"
_OPEN_PATHS = ("/healthz", "/readyz", "/webhooks/")
_MEDIA_TYPES = {
    ".html": b"text/html; charset=utf-8",
    ".css": b"text/css; charset=utf-8",
    ".js": b"text/javascript; charset=utf-8",
    ".svg": b"image/svg+xml",
}
_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    b"require-trusted-types-for 'script'"
)
_HEADERS = ((b"content-security-policy", _POLICY), (b"x-content-type-options", b"nosniff"))


class Site:
    def __init__(self, gateway: ASGIApp, business: Business, *, is_public: bool) -> None:
        self._gateway = gateway
        self._is_public = is_public
        self._files = {
            APP_PATH + file.name: (file.read_bytes(), media_type)
            for file in (files("gateway.cli.demo") / "static").iterdir()
            if (media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix))
        }
        self._files[APP_PATH] = self._files[f"{APP_PATH}index.html"]
        # It stands in for the login that would give a real portal its token.
        contact, token = next(iter(business.regular.values())).name, customer_token(business)
        login = {"name": customer_name(business), "contact": contact, "token": token}
        self._files[f"{APP_PATH}customer.json"] = (msgspec.json.encode(login), b"application/json")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan" and not self._admits(scope):
            await _refuse(scope, receive, send)
        elif scope["type"] != "http" or scope["method"] not in ("GET", "HEAD"):
            await self._gateway(scope, receive, send)
        elif file := self._files.get(scope["path"]):
            await Exchange(scope, receive, send).respond(200, *file, _HEADERS, with_etag=True)
        elif scope["path"] == APP_PATH.rstrip("/"):
            await RedirectResponse(APP_PATH)(scope, receive, send)
        else:
            await self._gateway(scope, receive, send)

    def _admits(self, scope: Scope) -> bool:
        """No token is staff, so the demo is guarded like a gateway without credentials."""
        if self._is_public or scope["path"].startswith(_OPEN_PATHS):
            return True
        try:
            check_local(scope)
        except Forbidden:
            return False
        return True


async def _refuse(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        return await send({"type": "websocket.close"})
    reason = "The demo answers only on localhost, unless it is started with --host 0.0.0.0."
    return await Exchange(scope, receive, send).refuse(Forbidden(reason))
