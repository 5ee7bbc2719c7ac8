"""`invoice-gateway demo`: the real gateway and adapters, on a simulated business."""

import asyncio
import signal
import socket
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from gateway.cli.demo.settings import STAFF_TOKEN, customer_name, customer_token, settings
from gateway.cli.demo.site import APP_PATH, Site
from gateway.cli.demo.trading import keep_trading
from gateway.cli.server import Server, address, listen, tune_interpreter
from gateway.config import Config, ConfigError
from gateway.config.network import is_loopback
from gateway.infra.telemetry import logs
from gateway.infra.telemetry.tasks import start_background_task
from gateway.sandbox.business import Business
from gateway.web.app import Gateway

GREETING = """\
Invoice Gateway is running on six simulated providers, with {invoices:,} made-up invoices.
{storage}

  Example app: {origin}{app}
  GraphiQL:    {origin}/graphql

This lists all six providers' invoices together:

  curl {origin}/graphql -H 'content-type: application/json' \\
    -d '{{"query": "{query}"}}'

A request without a token is staff. Send one as `Authorization: Bearer TOKEN`.

  Staff token: {staff_token}
  Customer token, for {customer}: {customer_token}

Ctrl+C stops it."""
SLOW_TO_MAKE = 20_000
MIRRORED = "They are copied to a mirror in a temporary folder, which is removed on exit."
LIVE = "There is no mirror, so answers come from the providers."
QUERY = "{ invoices(first: 20) { nodes { source { name } number issueDate total { formatted } } } }"


def run(host: str, port: int, graphiql_assets: str | None, invoices: int, is_live: bool) -> int:
    if graphiql_assets and not Path(graphiql_assets).is_dir():
        raise ConfigError("--graphiql-assets", f"there is no folder {graphiql_assets}")
    logs.configure("warning")
    with listen(host, port) as listener, ExitStack() as stack:
        _unwind_on_signals()
        folder = None
        if not is_live:
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="invoice-gateway-demo-")))
        if invoices >= SLOW_TO_MAKE:
            print(f"Making up {invoices:,} invoices...", file=sys.stderr)
        is_public = not is_loopback(host)
        asyncio.run(_serve(listener, Business(invoices), folder, is_public, graphiql_assets))
    return 0


def _unwind_on_signals() -> None:
    """For those that the server does not handle, or not yet: the folder would be left behind."""
    for number in signal.Signals:
        if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _frame: sys.exit(128 + received))


async def _serve(
    listener: socket.socket,
    business: Business,
    folder: Path | None,
    is_public: bool,
    assets: str | None,
) -> None:
    async with business:
        sections = settings(business, folder) | {"server": {"graphiql_assets": assets}}
        gateway, origin = Gateway(Config.model_validate(sections)), address(listener)
        server, runtime = Server(gateway), gateway.runtime
        server.config.app = Site(gateway.app, business, is_public=is_public)
        tune_interpreter()
        print(_greeting(business, origin, has_mirror=folder is not None), flush=True)
        trade = keep_trading(business, origin, lambda: runtime.subscriptions.subscriber_count)
        trading = start_background_task(trade, "demo payments")
        try:
            await server.serve([listener])
        finally:
            trading.cancel()


def _greeting(business: Business, origin: str, has_mirror: bool) -> str:
    return GREETING.format(
        invoices=sum(len(simulator.bills) for simulator in business.values()),
        storage=MIRRORED if has_mirror else LIVE,
        origin=origin,
        app=APP_PATH,
        query=QUERY,
        staff_token=STAFF_TOKEN,
        customer=customer_name(business),
        customer_token=customer_token(business),
    )
