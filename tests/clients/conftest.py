from pathlib import Path

import pytest

from tests.support.harness import program, unavailable
from tests.support.processes import COMMAND, free_port, serving


@pytest.fixture
def node_modules():
    folder = Path(__file__).parent / "node_modules"
    program("node")
    return (
        folder if folder.is_dir() else unavailable("the npm packages are missing: `make clients`")
    )


@pytest.fixture
async def demo(node_modules):
    """The address of a running demo's /graphql."""
    port = free_port()
    async with serving(
        *COMMAND, "demo", "--port", port, "--graphiql-assets", node_modules, port=port
    ) as server:
        yield f"{server.url}/graphql"
