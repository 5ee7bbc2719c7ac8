"""Simulates six providers, each on a loopback port of its own, in its own wire format.

They follow the providers' documents and import nothing of the gateway, so that a misreading in an
adapter is not repeated here. Every name, address and amount in them is made up.
"""

from collections.abc import Collection
from datetime import UTC, datetime
from typing import Self

from gateway.sandbox.aitronos import AitronosSimulator
from gateway.sandbox.alguna import AlgunaSimulator
from gateway.sandbox.easytools import EasyToolsSimulator
from gateway.sandbox.hyfin import HyfinSimulator
from gateway.sandbox.simulator import Simulator
from gateway.sandbox.stripe.simulator import StripeSimulator
from gateway.sandbox.tamio import TamioSimulator

SIMULATORS: tuple[type[Simulator], ...] = (
    EasyToolsSimulator,
    HyfinSimulator,
    TamioSimulator,
    AitronosSimulator,
    AlgunaSimulator,
    StripeSimulator,
)


class Sandbox(dict[str, Simulator]):
    """Maps each provider's name to its simulator. They serve inside `async with`."""

    def __init__(self, invoices_each: int = 60, seed: int = 1, only: Collection[str] = ()) -> None:
        now, kinds = datetime.now(UTC), [k for k in SIMULATORS if k.name in only or not only]
        super().__init__({kind.name: kind(invoices_each, seed, now) for kind in kinds})

    async def __aenter__(self) -> Self:
        for simulator in self.values():
            await simulator.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        for simulator in self.values():
            await simulator.stop()

    def sources(self) -> dict[str, dict[str, object]]:
        """Returns the `[sources]` of a gateway that reads this sandbox."""
        return {name: simulator.settings() for name, simulator in self.items()}
