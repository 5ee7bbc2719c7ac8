"""Holds what several commands do: start a runtime, run an operation, and report a failure."""

import asyncio
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from gateway.config import Config, ConfigError
from gateway.config.environment import MIRROR_VARIABLE, PORT_VARIABLE
from gateway.config.settings import MirrorConfig
from gateway.config.types import normalize_database_url
from gateway.execution.engine import Engine, Params
from gateway.execution.errors import OperationRejected
from gateway.execution.incremental import Payload
from gateway.infra.http.errors import ProviderUnreachable
from gateway.invoices.access import STAFF
from gateway.invoices.runtime import Runtime
from gateway.model.errors import BadUserInput, GatewayError
from gateway.web.wiring import build_runtime

DEFAULT_PORT = 8000
MAX_PORT = 65_535


@asynccontextmanager
async def open_runtime(
    config: Config | None, build: Callable[[Config], Runtime] = build_runtime
) -> AsyncIterator[Runtime]:
    """Starts and closes a runtime. Without a configuration, its providers are simulated."""
    async with AsyncExitStack() as stack:
        if config is None:
            from gateway.sandbox import Sandbox  # `serve` need not load the simulators.

            sandbox = await stack.enter_async_context(Sandbox())
            config = Config.model_validate({"sources": sandbox.sources()})
        runtime = build(config)
        stack.push_async_callback(runtime.close)
        await runtime.start()
        yield runtime


async def run_as_staff(runtime: Runtime, params: Params, public_url: str = "") -> Payload:
    engine = Engine(runtime)
    try:
        job = await engine.prepare(params, engine.loaders(STAFF), lambda: public_url)
        if job.operation.is_subscription:
            raise BadUserInput("A subscription needs a running server: use `serve` or `demo`.")
    except (GatewayError, OperationRejected) as error:
        return engine.error_response(error)
    return await engine.run(job)


def default_port() -> int:
    """Returns the port that a host has assigned in `PORT`, or else our own."""
    text = os.environ.get(PORT_VARIABLE, "").strip() or str(DEFAULT_PORT)
    if not (text.isdecimal() and len(text) <= len(str(MAX_PORT)) and int(text) <= MAX_PORT):
        problem = f"use a whole number from 0 to {MAX_PORT}, or pass --port"
        raise ConfigError("environment", PORT_VARIABLE, problem)
    return int(text)


def stop_signals() -> list[signal.Signals]:
    """Returns SIGTERM, and SIGHUP unless the system lacks it or `nohup` has it ignored."""
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        return [signal.SIGTERM, signal.SIGHUP]
    return [signal.SIGTERM]


def cancel_on_sigterm() -> None:
    """Treats SIGTERM and SIGHUP like Ctrl-C, so that no lease or file is left behind."""
    task = asyncio.current_task()
    assert task is not None
    with suppress(RuntimeError):  # On Windows, or off the main thread.
        for number in stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)


def require_mirror(config: Config) -> MirrorConfig:
    if config.mirror is None:
        raise ConfigError(
            f"there is no mirror; pass --mirror invoices.db, set {MIRROR_VARIABLE}, or add [mirror]"
        )
    return config.mirror


def parse_database_url(url: str, origin: str) -> str:
    try:
        return normalize_database_url(url, Path())
    except ValueError as error:
        raise ConfigError(origin, error) from None


def describe_failure(failure: GatewayError) -> str:
    cause = f" Cause: {failure.cause}." if isinstance(failure, ProviderUnreachable) else ""
    return f"{failure.code}: {failure}{cause}"


def print_error(line: object) -> None:
    print(f"invoice-gateway: {line}", file=sys.stderr)
