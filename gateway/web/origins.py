"""Decides which web pages may send a request, where CORS alone would not stop them."""

from urllib.parse import urlsplit

import httpx
from starlette.types import Scope

from gateway.config.settings import ServerConfig


def may_open_socket(scope: Scope, server: ServerConfig) -> bool:
    """Browsers apply no CORS to a WebSocket, so the allow-list is applied here."""
    headers = _headers(scope)
    origin, allowed = headers.get(b"origin"), server.cors_origins
    if origin is None or origin in allowed or "*" in allowed:
        return True
    gateway_hosts = (headers.get(b"host"), urlsplit(server.public_url or "").netloc.lower() or None)
    return origin.partition("://")[2] in gateway_hosts


def may_use_cookies(scope: Scope, server: ServerConfig) -> bool:
    """Tells whether the request is from one of the app's own pages, or from no page at all.

    A browser adds its cookies whichever site's page makes it send a request. So only origins that
    are named count, and `*` does not.
    """
    headers = _headers(scope)
    origin, site = headers.get(b"origin"), headers.get(b"sec-fetch-site")
    if origin is None and site is None and b"referer" in headers:
        # Over plain HTTP, nothing else tells where an image or a script was asked for.
        origin = _origin_of(headers[b"referer"])
    public_origin = _origin_of(server.public_url) if server.public_url else None
    if origin not in (None, "*") and origin in (public_origin, *server.cors_origins):
        return True
    if site not in (None, "same-origin", "none"):
        return False
    host = headers.get(b"host", "")
    # A proxy that ends TLS may not say so. A page without TLS is never one of a site that has it.
    is_secure = scope.get("scheme") in ("https", "wss") or public_origin == f"https://{host}"
    return origin in (None, f"https://{host}") or (origin == f"http://{host}" and not is_secure)


def _headers(scope: Scope) -> dict[bytes, str]:
    return {name: value.decode("latin-1").lower() for name, value in scope["headers"]}


def _origin_of(address: str) -> str:
    """Spells an address's origin as a browser does, which is `null` if it has none."""
    try:
        url = httpx.URL(address)
    except (httpx.InvalidURL, ValueError):
        return "null"
    return f"{url.scheme}://{url.netloc.decode()}"
