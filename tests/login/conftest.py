import pytest

from tests.support.logins import running_issuer


@pytest.fixture
async def issuer():
    async with running_issuer() as issuer:
        yield issuer


@pytest.fixture
async def other_issuer():
    async with running_issuer() as issuer:
        yield issuer


@pytest.fixture
def size():
    return 16
