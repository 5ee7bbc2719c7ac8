import pytest

from gateway.sandbox import Sandbox
from tests.support.harness import PROVIDERS, until
from tests.support.lists import set_page_size
from tests.support.mirror import NO_ALLOWANCE


@pytest.fixture(params=PROVIDERS)
def name(request):
    """Each provider in turn, unless the test names its own."""
    return request.param


@pytest.fixture
def size():
    return 12


@pytest.fixture
async def sandbox(request, size):
    """Of one provider if the test asks for `name` or `simulator`, and else of all."""
    only = [request.getfixturevalue("name")] if "name" in request.fixturenames else ()
    async with Sandbox(size, only=only) as sandbox:
        yield sandbox


@pytest.fixture
def simulator(sandbox, name):
    return sandbox[name]


@pytest.fixture
def small_pages(sandbox, monkeypatch):
    set_page_size(sandbox, monkeypatch, 5)


@pytest.fixture
def syncing(start, url):
    """Makes a gateway that syncs by itself, and waits for its first copy."""

    async def syncing(interval=0.1, *, listens=False, mirror=None, **sections):
        settings = {"url": url, "interval_seconds": interval, **(mirror or {})}
        client = start(mirror=settings, each=NO_ALLOWANCE, **sections)
        await (client.listen() if listens else client.gateway.start())
        status = client.runtime.mirror.status
        await until(lambda: all(status(name).synced_at for name in client.runtime.sources))
        return client

    return syncing
