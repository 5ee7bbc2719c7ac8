from pathlib import Path

import pytest
import pytest_asyncio

from tests.support.harness import program, unavailable
from tests.support.processes import COMMAND, free_port, serving


@pytest.fixture(scope="session")
def node_modules():
    folder = Path(__file__).parent / "node_modules"
    program("node")
    return (
        folder if folder.is_dir() else unavailable("the npm packages are missing: `make clients`")
    )


@pytest.fixture(scope="module")
def demo_flags():
    return ()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def demo(node_modules, demo_flags):
    """The address of a running demo's /graphql. The tests of a file share it."""
    port = free_port()
    flags = ("--port", port, "--graphiql-assets", node_modules, *demo_flags)
    async with serving(*COMMAND, "demo", *flags, port=port) as server:
        yield f"{server.url}/graphql"
