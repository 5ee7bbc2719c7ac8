"""Payments and sales while the demo runs, each announced by its provider's webhook."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import aiohttp

from gateway.sandbox.business import Business
from gateway.sandbox.simulator import Simulator, Webhook

TICK_SECONDS = 0.25
FIRST_PAUSE_SECONDS = 1.5
LONGEST_PAUSE_SECONDS = 300
SLOWDOWN = 1.35
SALE_EVERY = 4
REGULARS_EVENT = 2


class Pace:
    """Brisk for a new subscriber and then ever slower, so that trade never swamps the history."""

    def __init__(self) -> None:
        self.events = 0
        """Since the latest subscriber came."""
        self._subscribers = 0
        self._pause = self._left = float(LONGEST_PAUSE_SECONDS)

    def is_due(self, seconds_passed: float, subscribers: int) -> bool:
        if subscribers > self._subscribers:
            self.events, self._pause = 0, FIRST_PAUSE_SECONDS
            self._left = min(self._left, self._pause)
        self._subscribers = subscribers
        self._left -= seconds_passed
        if self._left > 0:
            return False
        self.events += 1
        self._pause = self._left = min(self._pause * SLOWDOWN, LONGEST_PAUSE_SECONDS)
        return True


def trade(business: Business, event: int) -> tuple[Simulator, Webhook]:
    """An early event is the regular's, so that their portal has something to show."""
    if event == REGULARS_EVENT:
        return business.trade_with_regular()
    return business.make_sale() if event % SALE_EVERY == 0 else business.take_payment()


async def keep_trading(
    business: Business, gateway_url: str, subscribers: Callable[[], int]
) -> None:
    pace = Pace()
    async with aiohttp.ClientSession() as session:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if pace.is_due(TICK_SECONDS, subscribers()):
                simulator, (path, headers, body) = trade(business, pace.events)
                with suppress(aiohttp.ClientError):
                    url = f"{gateway_url}/webhooks/{simulator.name}{path}"
                    (await session.post(url, data=body, headers=headers)).release()
