"""Configures the demo and serves its example app. Its credentials guard only made-up invoices."""

from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path, PurePath
from typing import Any

import msgspec
from joserfc import jwt
from joserfc.jwk import OctKey
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from gateway.model.errors import Forbidden
from gateway.sandbox.business import Business
from gateway.sandbox.business.suppliers import PAID_FOLDER
from gateway.web.exchange import HttpExchange
from gateway.web.middleware import is_local_request

STAFF_TOKEN = "demo-staff-token"
_LOGIN = {"issuer": "demo", "audience": "demo", "secret": "made-up-secret-that-signs-demo-tokens"}
_EXPIRY = datetime(2100, 1, 1, tzinfo=UTC)
"""It is fixed, so that a token which was pasted somewhere outlasts a restart."""
_UNLIMITED = {"rate_limit": "none", "sync_calls_per_day": 1_000_000_000}


def demo_settings(
    business: Business, folder: Path | None, bills: Path | None = None
) -> dict[str, Any]:
    """Returns the input of `Config.model_validate`, with a mirror in `folder` if there is one.

    `bills` is the folder that `write_supplier_bills` has filled.
    """
    sources = {name: source | _UNLIMITED for name, source in business.sources().items()}
    if bills:
        sources["files"] = {"provider": "files", "path": str(bills), "paid_folder": PAID_FOLDER}
    return {
        "sources": sources,
        "auth": {"anonymous": True, "keys": [{"name": "demo", "key": STAFF_TOKEN}], "jwt": _LOGIN},
        "mirror": {"url": str(folder / "invoices.db")} if folder else None,
    }


def config_file(business: Business, bills: Path | None) -> str:
    """Returns a gateway.toml for the running simulators. The demo's mirror is its own."""
    settings = demo_settings(business, None, bills)
    tables = {f"[sources.{name}]": source for name, source in settings["sources"].items()}
    auth = settings["auth"]
    tables["[auth]"] = {"anonymous": auth["anonymous"]}
    tables["[auth.jwt]"], (tables["[[auth.keys]]"],) = auth["jwt"], auth["keys"]
    lines = ["# These simulated providers answer for as long as the demo runs."]
    for heading, values in tables.items():
        # TOML spells text, numbers and booleans as JSON does.
        pairs = (f"{key} = {msgspec.json.encode(value).decode()}" for key, value in values.items())
        lines += ["", heading, *pairs]
    return "\n".join(lines)


def customer_token(business: Business) -> str:
    """Names the customer by ids, which unlike an email address need no mirror."""
    claims = {
        "iss": _LOGIN["issuer"],
        "aud": _LOGIN["audience"],
        "exp": int(_EXPIRY.timestamp()),
        "invoice_customers": {name: party.id for name, party in business.regular.items()},
    }
    return jwt.encode({"alg": "HS256"}, claims, OctKey.import_key(_LOGIN["secret"]))


def customer_name(business: Business) -> str:
    return next(iter(business.regular.values())).company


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


class DemoSite:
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
        is_get = scope["type"] == "http" and scope["method"] in ("GET", "HEAD")
        if scope["type"] != "lifespan" and not self._is_allowed(scope):
            await _refuse(scope, receive, send)
        elif is_get and (file := self._files.get(scope["path"])):
            await HttpExchange(scope, receive, send).respond(200, *file, _HEADERS, with_etag=True)
        elif is_get and scope["path"] == APP_PATH.rstrip("/"):
            await RedirectResponse(APP_PATH)(scope, receive, send)
        else:
            await self._gateway(scope, receive, send)

    def _is_allowed(self, scope: Scope) -> bool:
        """A request without a token is staff, so it is checked as if there were no credentials."""
        return self._is_public or scope["path"].startswith(_OPEN_PATHS) or is_local_request(scope)


async def _refuse(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        return await send({"type": "websocket.close"})
    reason = "The demo answers only on localhost, unless it is started with --host 0.0.0.0."
    return await HttpExchange(scope, receive, send).respond_with_error(Forbidden(reason))
