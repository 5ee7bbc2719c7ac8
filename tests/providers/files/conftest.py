import pytest

from tests.cli.conftest import command  # noqa: F401
from tests.support.einvoices import Inbox
from tests.support.harness import Client


@pytest.fixture
def inbox(tmp_path):
    return Inbox(tmp_path / "inbox")


@pytest.fixture
async def gateway(inbox):
    """Makes gateways on the inbox. They cache nothing, and the source is named `files`."""
    clients = []

    def gateway(sections=None, **settings):
        source = {"provider": "files", "path": inbox.path, **settings}
        config = {"sources": {"files": source}, "cache": {"ttl_seconds": 0}, **(sections or {})}
        clients.append(Client(config))
        return clients[-1]

    yield gateway
    for client in clients:
        await client.close()


@pytest.fixture(params=["live", "mirrored"])
def either(request, gateway):
    """Makes gateways with each engine. `listed` and `totals` sync a mirror before they ask."""
    sections = {"mirror": request.getfixturevalue("mirror")} if request.param == "mirrored" else {}
    return lambda more=None, **settings: gateway(sections | (more or {}), **settings)


@pytest.fixture
def mirrored(gateway, mirror):
    return lambda more=None, **settings: gateway({"mirror": mirror, **(more or {})}, **settings)
