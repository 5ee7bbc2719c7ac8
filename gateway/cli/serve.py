"""`invoice-gateway serve`."""

import multiprocessing
import os
import secrets
import signal
import socket
import tempfile
import threading
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from prometheus_client.multiprocess import mark_process_dead
from pydantic import SecretStr

from gateway.cli.server import Server, address, listen, tune_interpreter
from gateway.config import Config, load_config
from gateway.infra.telemetry import logs
from gateway.infra.telemetry.logs import log
from gateway.infra.telemetry.metrics import MULTIPROCESS_DIR_VARIABLE
from gateway.web.app import Gateway, log_warnings
from gateway.web.origins import check_exposure


def run(path: str | None, host: str, port: int, workers: int) -> int:
    config = load_config(path)
    check_exposure(config, host)
    logs.configure(config.server.log_level)
    server = Server(Gateway(config))  # With workers too: what it refuses is reported once, here.
    with listen(host, port) as listener:
        log_warnings(config)
        log.info("listening", url=f"{address(listener)}/graphql", workers=workers)
        if workers == 1:
            tune_interpreter()
            server.run([listener])
        else:
            _supervise(_for_workers(config), listener, workers)
    return 0


def _for_workers(config: Config) -> Config:
    if not config.cache.redis_url:
        log.warning(
            "without cache.redis_url, each worker gets an equal part of a source's rate limit and "
            "has its own cache, persisted queries and subscribers, which a webhook to another "
            "worker does not reach"
        )
    secret = config.server.secret or SecretStr(secrets.token_urlsafe())
    return config.model_copy(update={"server": config.server.model_copy(update={"secret": secret})})


def _work(config: Config, listener: socket.socket, workers: int) -> None:
    logs.configure(config.server.log_level)
    server = Server(Gateway(config, workers=workers))
    threading.Thread(target=_stop_with_supervisor, args=(server,), daemon=True).start()
    tune_interpreter()
    server.run([listener])


def _stop_with_supervisor(server: Server) -> None:
    """A supervisor that is killed sends no signal, and its workers would keep the port."""
    supervisor = multiprocessing.parent_process()
    assert supervisor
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
        worker = context.Process(target=_work, args=(config, listener, count))
        worker.start()
        return worker

    for number in (signal.SIGINT, signal.SIGTERM):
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
