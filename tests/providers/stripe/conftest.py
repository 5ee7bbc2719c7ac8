import pytest

from gateway.sandbox import Sandbox


@pytest.fixture
async def sandbox(size):
    async with Sandbox(size, only=["stripe"]) as sandbox:
        yield sandbox


@pytest.fixture
def stripe(sandbox):
    return sandbox["stripe"]
