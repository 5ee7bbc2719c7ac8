"""For the commands that take `--demo`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.config import Config


@asynccontextmanager
async def on_the_sandbox() -> AsyncIterator[Config]:
    """A configuration whose sources are simulated providers, which run until the block ends."""
    from gateway.sandbox import Sandbox  # `serve` need not hold them and their web server.

    async with Sandbox() as sandbox:
        yield Config.model_validate({"sources": sandbox.sources()})
