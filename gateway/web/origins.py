"""Where a request may come from."""

import re
from collections.abc import Iterator
from urllib.parse import urlsplit

from starlette.middleware.cors import CORSMiddleware
from starlette.types import Scope

from gateway.config import Config, ConfigError
from gateway.config.network import is_local_url, is_loopback
from gateway.model.errors import Forbidden

_FORWARDING_HEADERS = frozenset(
    {
        b"cf-connecting-ip",
        b"cf-connecting-ipv6",
        b"client-ip",
        b"cloudfront-viewer-address",
        b"do-connecting-ip",
        b"fastly-client-ip",
        b"fly-client-ip",
        b"forwarded-for",
        b"true-client-ip",
        b"x-appengine-user-ip",
        b"x-azure-clientip",
        b"x-client-ip",
        b"x-cluster-client-ip",
        b"x-envoy-external-address",
        b"x-forwarded-for",
        b"x-forwarded-host",
        b"x-original-forwarded-for",
        b"x-original-host",
        b"x-originating-ip",
        b"x-real-ip",
        b"x-remote-addr",
        b"x-remote-ip",
    }
)
"""Each lists the clients, or the hosts that they asked for, as a proxy saw them."""
_MEND = "add [[auth.keys]] or [auth.jwt], or set auth.anonymous = true"


class Cors(CORSMiddleware):
    def is_allowed_origin(self, origin: str) -> bool:
        """A web view keeps the capitals in an origin of its app's own scheme."""
        return super().is_allowed_origin(origin.lower())


def check_exposure(config: Config, host: str | None = None) -> None:
    """Refuses to start without credentials where other machines are meant to call."""
    if not config.auth.is_loopback_only:
        return
    if host is not None and not is_loopback(host):
        raise ConfigError(f"--host {host} would show every invoice to the network; {_MEND}")
    if config.server.public_url and not is_local_url(config.server.public_url):
        problem = f"it is not local, so every invoice would be shown to the network; {_MEND}"
        raise ConfigError("server.public_url", problem)


def check_local(scope: Scope) -> None:
    """With no credentials set, only this machine may read.

    The Host header is checked as well as the peer: a web page can point its own name at
    127.0.0.1, and the browser would then let it read the answers. And behind a proxy on this
    machine, only the forwarding headers tell of the real client.
    """
    host = dict(scope["headers"]).get(b"host", b"").decode("latin-1")
    peer = scope.get("client")
    machines = (host, *(peer[:1] if peer else ()), *_forwarded(scope))
    if not all(is_loopback(_without_port(machine)) for machine in machines):
        raise Forbidden(
            "With no credentials configured, the gateway answers only on localhost, and not "
            "through a proxy. Add [[auth.keys]] or [auth.jwt], or set auth.anonymous."
        )


def _forwarded(scope: Scope) -> Iterator[str]:
    """Every machine that a proxy names. One that it calls `unknown` is not this one."""
    for name, value in scope["headers"]:
        if name in _FORWARDING_HEADERS or name in (b"forwarded", b"x-forwarded"):
            for item in re.split("[,;]", value.decode("latin-1")):
                parameter, _, machine = item.strip().rpartition("=")  # As in RFC 7239.
                if item.strip() and parameter.strip().lower() in ("", "for", "host"):
                    yield machine.strip(' "')


def _without_port(machine: str) -> str:
    if machine.startswith("["):
        return machine.partition("]")[0]
    return machine.partition(":")[0] if machine.count(":") == 1 else machine


def may_open_socket(scope: Scope, config: Config) -> bool:
    """Browsers apply no CORS to a WebSocket, so the allow-list is applied here."""
    headers = {name: value.decode("latin-1").lower() for name, value in scope["headers"]}
    origin, allowed = headers.get(b"origin"), config.server.cors_origins
    if origin is None or origin in allowed or "*" in allowed:
        return True
    own = (headers.get(b"host"), urlsplit(config.server.public_url or "").netloc.lower() or None)
    return origin.partition("://")[2] in own
