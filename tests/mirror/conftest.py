import pytest

from gateway.mirror.storage.database import Database
from gateway.mirror.storage.opening import open_database
from tests.cli.conftest import command  # noqa: F401
from tests.support.customers import person
from tests.support.databases import Postgres, postgres_programs
from tests.support.harness import unavailable
from tests.support.mirror import add_bill


@pytest.fixture(scope="session")
def postgres():
    if not postgres_programs():
        unavailable("PostgreSQL is not installed")
    with Postgres(fsync="off", full_page_writes="off") as server:
        yield server


@pytest.fixture(scope="session")
def postgres_template(postgres):
    url = postgres.new_database()
    open_database(Database(url))
    return url.rpartition("/")[2]


@pytest.fixture(params=["sqlite", "postgresql"])
def either_url(request, is_migrated):
    """A database of each kind, without invoices."""
    if request.param == "sqlite":
        return request.getfixturevalue("sqlite_url")
    options = f"TEMPLATE {request.getfixturevalue('postgres_template')}" if is_migrated else ""
    return request.getfixturevalue("postgres").new_database(options)


@pytest.fixture
def url(request, is_migrated):
    """SQLite, unless the test also asks for `either_url`."""
    is_either = "either_url" in request.fixturenames
    return request.getfixturevalue("either_url" if is_either else "sqlite_url")


@pytest.fixture
def reader(start, url):
    """Makes gateways that sync only when a test calls `sync`."""

    def reader(*only, mirror=None, **sections):
        return start(*only, mirror={"url": url, "sync": False, **(mirror or {})}, **sections)

    return reader


@pytest.fixture
def synced(reader):
    """Makes a `reader`, and its first copy."""

    async def synced(*only, **sections):
        client = reader(*only, **sections)
        await client.sync()
        return client

    return synced


@pytest.fixture
def alice(simulator):
    return person(simulator, 901, "Alice")


@pytest.fixture
def bob(simulator):
    return person(simulator, 902, "Bob")


@pytest.fixture
def hers(simulator, alice):
    """Alice's three paid invoices, oldest first."""
    bills = [simulator.pay(add_bill(simulator, days, customer=alice)) for days in (30, 20, 10)]
    for bill in bills:
        bill.updated_at = bill.created_at  # So that no feed gives them again.
    add_bill(simulator, 5)
    return bills
