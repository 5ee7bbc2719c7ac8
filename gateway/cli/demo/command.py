"""Runs `invoice-gateway demo`, with payments and sales that arrive by the providers' webhooks."""

import asyncio
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp

from gateway.cli.common import stop_signals
from gateway.cli.demo.site import (
    APP_PATH,
    STAFF_TOKEN,
    DemoSite,
    config_file,
    customer_name,
    customer_token,
    demo_settings,
)
from gateway.cli.serve import Server, address, listen, tune_interpreter
from gateway.config import Config, ConfigError
from gateway.config.network import is_loopback
from gateway.config.types import require_files_extra
from gateway.infra.concurrency import start_background_task
from gateway.infra.telemetry import logs
from gateway.infra.temporary_folder import has_temporary_folder, temporary_folder_advice
from gateway.sandbox.business import Business
from gateway.sandbox.business.suppliers import write_supplier_bills
from gateway.sandbox.simulator import Simulator, Webhook
from gateway.web.app import Gateway

GREETING = """\
Invoice Gateway is running on six simulated providers, with {invoices:,} made-up invoices.
{storage}
{bills}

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
TICK_SECONDS = 0.25
FIRST_PAUSE_SECONDS = 1.5
LONGEST_PAUSE_SECONDS = 300
SLOWDOWN = 1.35
SALE_EVERY = 4
REGULARS_EVENT = 2
MIRRORED = "They are copied to a mirror in a temporary folder, which is removed on exit."
LIVE = "There is no mirror, so answers come from the providers."
BILLS = "Its suppliers' bills are e-invoice files in {}, where you can add your own."
NO_BILLS = "With invoice-gateway[files] installed, it also has a folder of its suppliers' bills."
QUERY = "{ invoices(first: 20) { nodes { source { name } number issueDate total { formatted } } } }"


def run(
    host: str,
    port: int,
    graphiql_assets: str | None,
    invoices: int,
    is_live: bool,
    prints_config: bool,
) -> int:
    if graphiql_assets and not Path(graphiql_assets).is_dir():
        raise ConfigError("--graphiql-assets", f"there is no folder {graphiql_assets}")
    if not has_temporary_folder():
        raise ConfigError(temporary_folder_advice("the demo"))
    logs.configure("warning")
    with listen(host, port) as listener, ExitStack() as stack:
        _unwind_on_signals()
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="invoice-gateway-demo-")))
        folder, bills = None if is_live else scratch, _supplier_bills(scratch / "bills")
        if invoices >= SLOW_TO_MAKE:
            print(f"Making up {invoices:,} invoices...", file=sys.stderr)
        is_public = not is_loopback(host)
        business = Business(invoices)
        asyncio.run(
            _serve(listener, business, folder, bills, is_public, graphiql_assets, prints_config)
        )
    return 0


def _supplier_bills(folder: Path) -> Path | None:
    """Fills the folder, unless the gateway was installed without the means to read it."""
    try:
        require_files_extra()
    except ValueError:
        return None
    write_supplier_bills(folder)
    return folder


def _unwind_on_signals() -> None:
    """Exits cleanly on signals that the server does not handle yet, so the folder is removed."""

    def unwind(received: int, _frame: object) -> None:
        try:  # Raised in the middle of a callback, it could leave a thread that nobody stops.
            asyncio.get_running_loop().call_soon_threadsafe(sys.exit, 128 + received)
        except RuntimeError:
            sys.exit(128 + received)

    for number in stop_signals():
        signal.signal(number, unwind)


async def _serve(
    listener: socket.socket,
    business: Business,
    folder: Path | None,
    bills: Path | None,
    is_public: bool,
    assets: str | None,
    prints_config: bool,
) -> None:
    async with business:
        sections = demo_settings(business, folder, bills) | {"server": {"graphiql_assets": assets}}
        gateway, origin = Gateway(Config.model_validate(sections)), address(listener)
        server, runtime = Server(gateway), gateway.runtime
        server.config.app = DemoSite(gateway.app, business, is_public=is_public)
        tune_interpreter()
        greeting = GREETING.format(
            invoices=sum(len(simulator.bills) for simulator in business.values()),
            storage=MIRRORED if folder else LIVE,
            bills=BILLS.format(bills) if bills else NO_BILLS,
            origin=origin,
            app=APP_PATH,
            query=QUERY,
            staff_token=STAFF_TOKEN,
            customer=customer_name(business),
            customer_token=customer_token(business),
        )
        if prints_config:
            print(config_file(business, bills), flush=True)
        print(greeting, file=sys.stderr if prints_config else sys.stdout, flush=True)
        trades = keep_trading(business, origin, lambda: runtime.subscriptions.subscriber_count)
        trading = start_background_task(trades, "demo payments")
        try:
            await server.serve([listener])
        finally:
            trading.cancel()


class TradingPace:
    """Is brisk for a new subscriber and then slows, so that trade never swamps the history."""

    def __init__(self) -> None:
        self.events_since_subscription = 0
        self._subscribers = 0
        self._pause = self._seconds_left = float(LONGEST_PAUSE_SECONDS)

    def is_due(self, seconds_passed: float, subscribers: int) -> bool:
        if subscribers > self._subscribers:
            self.events_since_subscription, self._pause = 0, FIRST_PAUSE_SECONDS
            self._seconds_left = min(self._seconds_left, self._pause)
        self._subscribers = subscribers
        self._seconds_left -= seconds_passed
        if self._seconds_left > 0:
            return False
        self.events_since_subscription += 1
        self._pause = self._seconds_left = min(self._pause * SLOWDOWN, LONGEST_PAUSE_SECONDS)
        return True


def trade(business: Business, event: int) -> tuple[Simulator, Webhook]:
    """An early event is the regular's, so that their portal has something to show."""
    if event == REGULARS_EVENT:
        return business.trade_with_regular()
    return business.make_sale() if event % SALE_EVERY == 0 else business.take_payment()


async def keep_trading(
    business: Business, gateway_url: str, subscribers: Callable[[], int]
) -> None:
    pace = TradingPace()
    async with aiohttp.ClientSession() as session:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if pace.is_due(TICK_SECONDS, subscribers()):
                simulator, (path, headers, body) = trade(business, pace.events_since_subscription)
                with suppress(aiohttp.ClientError):
                    url = f"{gateway_url}/webhooks/{simulator.name}{path}"
                    (await session.post(url, data=body, headers=headers)).release()
