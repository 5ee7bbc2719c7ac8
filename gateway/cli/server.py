"""uvicorn, as the gateway runs it."""

import gc
import signal
import socket
import sys
from contextlib import suppress
from types import FrameType

import uvicorn
from websockets import http11

from gateway.config import ConfigError
from gateway.web.app import Gateway
from gateway.web.exchange import MAX_SEND_BYTES
from gateway.web.tokens import MAX_PART_BYTES

KEEP_ALIVE_SECONDS = 75
"""Above a load balancer's usual 60, so that it never sends on a connection as we close it."""
GRACE_SECONDS = 30
"""How long requests in flight get after SIGTERM."""
SWITCH_SECONDS = 0.0005
"""How long a thread may keep the GIL from the event loop. Python's default is 5 ms."""


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise ConfigError(
            f"cannot listen on {host}:{port} ({cause}); change --host or --port"
        ) from None
    # Connections inherit it. asyncio would not set it on them, and each body would then wait some
    # 40 ms for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Else the kernel queues megabytes, and a slow client seems to read nothing while they drain.
    if hasattr(socket, "TCP_NOTSENT_LOWAT"):
        with suppress(OSError):  # Some sandboxed kernels lack it.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, MAX_SEND_BYTES)
    return listener


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Server(uvicorn.Server):
    def __init__(self, gateway: Gateway) -> None:
        # A handshake's header is cut off at 8 KB by default, which a token with `x5c` exceeds.
        http11.MAX_LINE_LENGTH = max(http11.MAX_LINE_LENGTH, MAX_PART_BYTES)
        settings = uvicorn.Config(
            gateway.app,
            workers=1,  # Else it reads WEB_CONCURRENCY, which means nothing here.
            lifespan="on",  # Else a failed start is taken for an app without a lifespan.
            log_config=None,
            access_log=False,  # The gateway writes its own, without the paths.
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=GRACE_SECONDS,
            ws="websockets-sansio",
            ws_max_size=gateway.runtime.config.limits.max_body_bytes,
        )
        super().__init__(settings)
        self._gateway = gateway

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._gateway.draining.set()
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """As uvicorn's, but a signal that was handled is not raised again: the exit status is 0."""
        self.force_exit = self.should_exit and sig == signal.SIGINT
        self.should_exit = True


def tune_interpreter() -> None:
    sys.setswitchinterval(SWITCH_SECONDS)
    # The schema and the libraries never become garbage, so the collector need not walk them.
    gc.collect()
    gc.freeze()
