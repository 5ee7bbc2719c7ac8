"""Runs `invoice-gateway serve`: uvicorn, in one process or in several workers."""

import gc
import multiprocessing
import os
import secrets
import signal
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from types import FrameType

import uvicorn
from prometheus_client.multiprocess import mark_process_dead
from pydantic import SecretStr
from websockets import http11

from gateway.cli.common import stop_signals
from gateway.config import Config, ConfigError, load_config
from gateway.infra.telemetry import logs
from gateway.infra.telemetry.logs import log
from gateway.infra.telemetry.metrics import MULTIPROCESS_DIR_VARIABLE
from gateway.infra.temporary_folder import has_temporary_folder, temporary_folder_advice
from gateway.web.app import Gateway, log_warnings
from gateway.web.credentials import MAX_PART_BYTES
from gateway.web.exchange import MAX_SEND_BYTES
from gateway.web.middleware import check_exposure

KEEP_ALIVE_SECONDS = 75
"""This exceeds a load balancer's usual 60, so that it never sends as we close a connection."""
GRACE_SECONDS = 30
"""Requests in flight get this long after SIGTERM."""
SWITCH_SECONDS = 0.0005
"""A thread may keep the GIL from the event loop for this long. Python's default is 5 ms."""


def run(path: str | None, host: str, port: int, workers: int) -> int:
    config = load_config(path)
    check_exposure(config, host)
    if workers > 1 and not has_temporary_folder():  # They add up their metrics there.
        raise ConfigError(temporary_folder_advice("--workers"))
    logs.configure(config.server.log_level)
    server = Server(Gateway(config))  # With workers too: what it refuses is reported once, here.
    with listen(host, port) as listener:
        log_warnings(config)
        log.info("listening", url=f"{address(listener)}/graphql", workers=workers)
        if workers == 1:
            _serve(server, listener)
        else:
            _supervise(_config_for_workers(config), listener, workers)
    return 0


def _config_for_workers(config: Config) -> Config:
    if not config.cache.redis_url:
        log.warning(
            "without cache.redis_url, each worker gets an equal part of a source's rate limit and "
            "has its own cache, persisted queries and subscribers, which a webhook to another "
            "worker does not reach"
        )
    secret = config.server.secret or SecretStr(secrets.token_urlsafe())
    return config.model_copy(update={"server": config.server.model_copy(update={"secret": secret})})


def _run_worker(config: Config, listener: socket.socket, workers: int) -> None:
    logs.configure(config.server.log_level)
    server = Server(Gateway(config, workers=workers))
    threading.Thread(target=_stop_with_supervisor, args=(server,), daemon=True).start()
    _serve(server, listener)


def _serve(server: "Server", listener: socket.socket) -> None:
    for number in stop_signals():  # uvicorn knows nothing of SIGHUP.
        signal.signal(number, server.handle_exit)
    tune_interpreter()
    server.run([listener])


def _stop_with_supervisor(server: "Server") -> None:
    """A supervisor that is killed sends no signal, and its workers would keep the port."""
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        server.should_exit = True


def _supervise(config: Config, listener: socket.socket, count: int) -> None:
    """Keeps so many workers running until a signal comes, then lets them finish."""
    is_stopping = False

    def stop(_signal: int, _frame: object) -> None:
        nonlocal is_stopping
        is_stopping = True

    def start() -> BaseProcess:
        context = multiprocessing.get_context("spawn")
        worker = context.Process(target=_run_worker, args=(config, listener, count))
        worker.start()
        return worker

    for number in (signal.SIGINT, *stop_signals()):
        signal.signal(number, stop)
    with tempfile.TemporaryDirectory(prefix="invoice-gateway-") as metrics:
        os.environ[MULTIPROCESS_DIR_VARIABLE] = metrics
        workers = [start() for _ in range(count)]
        while not is_stopping:
            wait([worker.sentinel for worker in workers], timeout=0.2)
            for index, worker in enumerate(workers):
                if not (worker.is_alive() or is_stopping):
                    log.error("worker died, starting another", status=worker.exitcode)
                    mark_process_dead(worker.pid)  # type: ignore[no-untyped-call]
                    workers[index] = start()
        listener.close()
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join()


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
        with suppress(OSError):  # After SIGHUP, the terminal may be gone.
            log.info("stopping")
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Stops as uvicorn does, but does not raise the signal again, so the exit status is 0."""
        self.force_exit = self.should_exit and sig == signal.SIGINT
        self.should_exit = True


def tune_interpreter() -> None:
    sys.setswitchinterval(SWITCH_SECONDS)
    # The schema and the libraries never become garbage, so the collector need not walk them.
    gc.collect()
    gc.freeze()
