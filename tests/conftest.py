import compileall
import gc
import os
import shutil

import pytest
from hypothesis import settings

from gateway.infra.http import retry
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.opening import open_database
from gateway.sandbox import Sandbox
from tests.support import memos
from tests.support.harness import Client

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_configure(config):
    gc.set_threshold(100_000, 20, 100)  # By then, most of what a test made has gone by itself.
    if not hasattr(config, "workerinput"):
        # Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile it again.
        compileall.compile_dir(config.rootpath / "gateway", quiet=2)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    return (os.cpu_count() or 1) + 1  # One can work while another waits for a timer.


def pytest_collection_finish():
    gc.freeze()  # Else each full collection walks every imported library.


@pytest.fixture(scope="session", autouse=True)
def _memos():
    with pytest.MonkeyPatch.context() as monkeypatch:
        memos.remember_ledgers(monkeypatch)
        memos.remember_documents(monkeypatch)
        memos.remember_statements(monkeypatch)
        yield


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(retry, "FIRST_BACKOFF_SECONDS", 0.001)


@pytest.fixture
def _collect_garbage():
    yield
    gc.collect()


@pytest.fixture
def size():
    """How many invoices each provider has. A file or a test that needs fewer names its own."""
    return 60


@pytest.fixture
async def sandbox(size):
    async with Sandbox(size) as sandbox:
        yield sandbox


@pytest.fixture
async def start(sandbox):
    """Makes gateways on the sandbox. `each` is added to every source; `only` names the sources."""
    clients = []

    def start(*only, each=None, **sections):
        sources = {
            name: {"rate_limit": "none", **source, **(each or {})}
            for name, source in sandbox.sources().items()
            if name in only or not only
        }
        clients.append(Client({"sources": sources, **sections}))
        return clients[-1]

    yield start
    for client in clients:
        await client.close()


@pytest.fixture
async def client(start):
    return start()


@pytest.fixture
def is_migrated():
    """Whether a test's database has its tables already. Copying them is quicker than Alembic."""
    return True


@pytest.fixture(scope="session")
def sqlite_template(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "invoices.db"
    open_database(Database(f"sqlite:///{path}"))
    return path


@pytest.fixture
def sqlite_url(tmp_path, sqlite_template, is_migrated):
    if is_migrated:
        shutil.copy(sqlite_template, tmp_path)
    return f"sqlite:///{tmp_path}/invoices.db"


@pytest.fixture
def mirror(sqlite_url):
    """The settings of a mirror that syncs only when a test calls `sync`."""
    return {"url": sqlite_url, "sync": False}
