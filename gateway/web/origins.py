"""Where a request may come from."""

from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.types import Scope

from gateway.config import Config
from gateway.model.errors import Forbidden


def is_loopback(host: str) -> bool:
    try:
        address = ip_address(host.strip("[]"))
    except ValueError:
        return host.lower().rstrip(".") == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def check_local(scope: Scope) -> None:
    """With no credentials set, only this machine may read.

    The Host header is checked as well as the peer: a web page can point its own name at
    127.0.0.1, and the browser would then let it read the answers.
    """
    host = dict(scope["headers"]).get(b"host", b"").decode("latin-1")
    name = host.partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    peer = scope.get("client")
    if not is_loopback(name) or (peer and not is_loopback(peer[0])):
        raise Forbidden(
            "With no credentials configured, the gateway answers only on localhost. "
            "Add [[auth.keys]] or [auth.jwt], or set auth.anonymous."
        )


def may_open_socket(scope: Scope, config: Config) -> bool:
    """Browsers apply no CORS to a WebSocket, so the allow-list is applied here."""
    headers = {name: value.decode("latin-1").lower() for name, value in scope["headers"]}
    origin, allowed = headers.get(b"origin"), config.server.cors_origins
    if origin is None or origin in allowed or "*" in allowed:
        return True
    own = (headers.get(b"host"), urlsplit(config.server.public_url or "").netloc.lower() or None)
    return origin.partition("://")[2] in own
