"""A database is set up by itself, and one that cannot be used is named and left as it is."""

import asyncio
import json
import os
import re
import shutil
import sqlite3
import stat
import sys
import threading
from asyncio.subprocess import PIPE
from contextlib import closing

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.config import Config as AlembicConfig
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import event, text

from gateway import ConfigError, load_config
from gateway.infra.telemetry import logs
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.maintenance import check_database, erase_source
from gateway.mirror.storage.opening import REVISIONS, open_database
from gateway.mirror.storage.tables import VERSION_TABLE, metadata
from tests.docs.manual import blocks
from tests.support.databases import execute
from tests.support.harness import call_count, forget_calls, until
from tests.support.secrets import database_contents, found_in

both = pytest.mark.usefixtures("either_url")

OPEN_ON_CUE = """
import gc
gc.disable()
import sys, alembic.command, psycopg
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.opening import open_database
gc.freeze()
print("ready", flush=True)
for url in sys.stdin:
    open_database(Database(url.strip()))
    print("opened", flush=True)
"""


@pytest.fixture
def is_migrated():
    return False


@pytest.fixture
def size():
    return 12


@pytest.fixture
def refusal(start):
    """What a start says of that database. `check` must say the same."""

    def refusal(url):
        with pytest.raises(ConfigError) as at_start:
            start("tamio", mirror={"url": url})
        with pytest.raises(ConfigError) as at_check:
            check_database(url, will_write=True)
        assert at_start.value.mistakes == at_check.value.mistakes
        (line,) = at_start.value.mistakes
        return line

    return refusal


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def as_user(postgres, url, *grants):
    """The address of that database for a new user, who has only these rights."""
    name = url.rpartition("/")[2]
    postgres.execute(f"CREATE USER user_{name} PASSWORD 'made-up'")
    for grant in grants:
        execute(url, f"GRANT {grant} TO user_{name}")
    return postgres.url(name, f"user_{name}", "made-up")


def tables_in(url):
    return execute(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")


# Migrations


async def test_processes_that_start_together_migrate_once(postgres, tmp_path):
    urls = [f"sqlite:///{tmp_path}/{n}.db" for n in range(5)] + [postgres.new_database()]
    processes = [
        await asyncio.create_subprocess_exec(
            sys.executable, "-c", OPEN_ON_CUE, stdin=PIPE, stdout=PIPE
        )
        for _ in range(3)
    ]
    try:
        assert [await process.stdout.readline() for process in processes] == [b"ready\n"] * 3
        for url in urls:
            for process in processes:
                process.stdin.write(f"{url}\n".encode())
            assert [await process.stdout.readline() for process in processes] == [b"opened\n"] * 3
            assert execute(url, "SELECT count(*) FROM mirror_identity") == [(1,)]
    finally:
        for process in processes:
            process.stdin.close()
            await process.wait()


def test_the_migrations_make_exactly_the_tables_that_the_code_expects(either_url):
    def is_compared(name, kind, _parents):
        # These exist in only one of the databases, so the migration makes them by hand.
        return not (name or "").startswith("mirror_search")

    database = Database(either_url)
    open_database(database)
    with database.writing.begin() as connection:
        options = {"version_table": VERSION_TABLE, "include_name": is_compared}
        differences = compare_metadata(
            MigrationContext.configure(connection, opts=options), metadata
        )
    database.disconnect()
    assert differences == []


def test_every_migration_is_listed_in_order():
    settings = AlembicConfig()
    settings.set_main_option("script_location", "gateway.mirror:migrations")
    newest_first = ScriptDirectory.from_config(settings).walk_revisions()
    assert [script.revision for script in newest_first] == list(reversed(REVISIONS))


# What is refused


@both
async def test_a_newer_releases_database_is_refused_and_keeps_its_version(url, refusal):
    open_database(Database(url))
    execute(url, f"UPDATE {VERSION_TABLE} SET version_num = '999'")
    assert "from a newer release" in refusal(url)
    assert execute(url, f"SELECT * FROM {VERSION_TABLE}") == [("999",)]


@pytest.mark.parametrize(
    "content", [b"x", b"name,amount\n" * 500, b"SQLite format 3\0" + bytes(200)]
)
async def test_a_file_that_is_no_database_is_left_as_it_is(url, tmp_path, refusal, content):
    (tmp_path / "invoices.db").write_bytes(content)
    assert "is not a mirror of this gateway" in refusal(url)
    assert files_in(tmp_path) == {"invoices.db": content}


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
async def test_another_programs_database_is_left_as_it_is(tmp_path, refusal, journal):
    running, crashed = tmp_path / "running", tmp_path / "crashed"
    running.mkdir()
    with closing(sqlite3.connect(running / "their.db", isolation_level=None)) as theirs:
        theirs.execute(f"PRAGMA journal_mode = {journal}")
        theirs.execute("CREATE TABLE recipes (name)")
        shutil.copytree(running, crashed)
    before, mode = files_in(crashed), (crashed / "their.db").stat().st_mode
    assert "is not a mirror of this gateway" in refusal(f"sqlite:///{crashed}/their.db")
    assert (files_in(crashed), (crashed / "their.db").stat().st_mode) == (before, mode)


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
async def test_database_path_that_is_no_regular_file_is_refused(url, tmp_path, refusal, make):
    make(tmp_path / "invoices.db")
    assert "is not a mirror of this gateway" in refusal(url)


async def test_a_damaged_file_is_named_as_such(url, tmp_path, refusal):
    open_database(Database(url))
    os.truncate(tmp_path / "invoices.db", 8192)
    assert "its file is damaged" in refusal(url)


async def test_a_missing_folder_is_named_and_not_made(tmp_path, refusal):
    assert f"there is no folder {tmp_path}/data" in refusal(
        f"sqlite:///{tmp_path}/data/invoices.db"
    )
    assert files_in(tmp_path) == {}


async def test_a_wrong_password_or_database_name_is_named(postgres, refusal):
    line = refusal(postgres.url(password="hunter2"))
    assert ("password authentication failed" in line, "hunter2" in line) == (True, False)
    assert 'database "nowhere" does not exist' in refusal(postgres.url("nowhere"))


async def test_a_missing_privilege_or_extension_is_named_until_it_is_given(postgres, refusal):
    owners = postgres.new_database()
    name, url = owners.rpartition("/")[2], as_user(postgres, owners)
    execute(owners, f"REVOKE CONNECT ON DATABASE {name} FROM public")
    execute(owners, "REVOKE CREATE ON SCHEMA public FROM public")
    assert "permission denied for database" in refusal(url)
    execute(owners, f"GRANT CONNECT ON DATABASE {name} TO user_{name}")
    assert "permission denied for schema public" in refusal(url)
    execute(owners, f"GRANT CREATE ON SCHEMA public TO user_{name}")
    assert "CREATE EXTENSION pg_trgm" in refusal(url)
    assert tables_in(owners) == []

    execute(owners, "CREATE EXTENSION pg_trgm")
    open_database(Database(url))
    assert (VERSION_TABLE,) in tables_in(owners)


async def test_an_extension_in_a_schema_of_its_own_is_found(postgres):
    url = postgres.new_database()
    execute(url, "CREATE SCHEMA extensions; CREATE EXTENSION pg_trgm SCHEMA extensions")
    open_database(Database(url))
    assert (VERSION_TABLE,) in tables_in(url)


async def test_a_database_that_cannot_hold_every_name_is_refused(postgres, refusal):
    assert "UTF8" in refusal(
        postgres.new_database("ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    )


async def test_other_tables_may_share_the_database_but_not_our_names(postgres, refusal):
    url = postgres.new_database()
    execute(url, "CREATE TABLE invoices (id int); CREATE TABLE mirror_invoices (id int)")
    assert "mirror_invoices is not the gateway's" in refusal(url)
    execute(url, "DROP TABLE mirror_invoices")
    open_database(Database(url))
    assert {("invoices",), (VERSION_TABLE,)} <= set(tables_in(url))


def test_missing_psycopg_error_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    variables = {
        "TAMIO_API_KEY": "made-up",
        "GATEWAY_MIRROR_URL": "postgresql://127.0.0.1/invoices",
    }
    with pytest.raises(ConfigError, match=r"install invoice-gateway\[postgres\]$"):
        load_config(environ=variables)


async def test_a_read_that_outlasts_the_gateway_leaves_no_connection_open(postgres):
    url, has_begun, may_end = postgres.new_database(), threading.Event(), threading.Event()
    database, name = Database(url), url.rpartition("/")[2]
    sessions = f"SELECT count(*) FROM pg_stat_activity WHERE datname = '{name}'"

    @event.listens_for(database.reading, "connect")
    def connect_slowly(*_):
        has_begun.set()
        may_end.wait(15)

    reading = asyncio.create_task(database.read(lambda one: one.scalar(text("SELECT 1"))))
    await until(has_begun.is_set)
    await database.close()
    may_end.set()

    assert await reading == 1
    await until(lambda: postgres.execute(sessions) == [(0,)])


def test_check_leaves_an_empty_postgresql_empty(postgres):
    url = postgres.new_database()
    assert check_database(url, will_write=True) is None
    assert (tables_in(url), execute(url, "SELECT extname FROM pg_extension")) == (
        [],
        [("plpgsql",)],
    )


async def test_a_user_who_may_only_read_serves_lists_but_fails_the_check_for_sync(
    postgres, sandbox, synced, reader
):
    owners = postgres.new_database()
    await synced("tamio", mirror={"url": owners})
    url = as_user(postgres, owners, "SELECT ON ALL TABLES IN SCHEMA public")
    forget_calls(sandbox)
    keys = await reader("tamio", mirror={"url": url}).all_keys()
    assert (len(keys), call_count(sandbox)) == (12, 0)
    assert check_database(url, will_write=False) == {"tamio": 12}
    with pytest.raises(ConfigError, match="permission denied"):
        check_database(url, will_write=True)


# Who else can read it


@pytest.fixture
def shared_url(postgres):
    """A database that grants every new table to a role of the same name, as an API's role."""
    url = postgres.new_database()
    role = url.rpartition("/")[2]
    execute(url, f"CREATE ROLE {role}; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role}")
    return url


@pytest.fixture
def named_roles(command, sandbox, capfd):
    """Gives the roles that `check` names before a first start, the log at it, and `check` after."""

    async def checked(url):
        config = {"sources": {"shop": sandbox["tamio"].settings()}, "mirror": {"url": url}}
        status, out, _ = await command("check", config=config)
        assert status == 0, out
        warning = re.search(r"^Warning: these database roles .*: (.*);", out, re.MULTILINE)
        return warning[1].split(", ") if warning else []

    async def named_roles(url):
        before = await checked(url)
        logs.set_level("info")
        open_database(Database(url))
        lines = map(json.loads, capfd.readouterr().err.splitlines())
        return before, [role for one in lines for role in one.get("roles", ())], await checked(url)

    return named_roles


async def test_check_and_the_log_name_a_role_with_default_privileges(shared_url, named_roles):
    role = shared_url.rpartition("/")[2]
    execute(shared_url, f"CREATE ROLE admin_{role} SUPERUSER; CREATE ROLE other_{role}")
    assert await named_roles(shared_url) == ([role],) * 3


async def test_check_and_the_log_warn_of_privileges_granted_to_public(postgres, named_roles):
    url = postgres.new_database()
    execute(url, "ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO PUBLIC")
    assert ["PUBLIC" in roles for roles in await named_roles(url)] == [True] * 3


async def test_the_manuals_schema_keeps_other_roles_out(postgres, shared_url, named_roles, synced):
    (recipe,) = (block.text for block in blocks("sql") if "CREATE SCHEMA" in block.text)
    role = shared_url.rpartition("/")[2]
    execute(shared_url, recipe)
    url = postgres.url(role, "invoice_gateway", "choose-a-password")

    assert await named_roles(url) == ([], [], [])
    assert len(await (await synced("tamio", mirror={"url": url})).all_keys()) == 12
    assert execute(shared_url, "SELECT count(*) FROM invoice_mirror.mirror_invoices") == [(12,)]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        execute(shared_url, f"SET ROLE {role}; SELECT * FROM invoice_mirror.mirror_invoices")


# What is stored


@pytest.mark.parametrize("existed", [False, True])
async def test_database_file_and_journals_are_readable_only_by_their_owner(
    synced, tmp_path, existed
):
    if existed:
        (tmp_path / "invoices.db").touch(0o644)
    await synced("tamio")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == dict.fromkeys(("invoices.db", "invoices.db-wal", "invoices.db-shm"), 0o600)


@both
async def test_no_key_and_no_signed_link_is_stored(synced, sandbox, url):
    await synced()
    secrets = [secret for one in sandbox.values() for secret in (one.api_key, one.webhook_secret)]
    links = ("signature=", "download_url", sandbox["stripe"].origin)
    assert found_in(database_contents(url), '"ksef', *secrets, *links) == ['"ksef']


async def test_a_removed_source_leaves_postgresqls_files(postgres, synced):
    def pages_with(text):
        execute(url, "CHECKPOINT")
        files = (
            "SELECT pg_relation_filepath(oid) AS path FROM pg_class WHERE relname LIKE 'mirror%'"
        )
        has_it = f"position('{text}'::bytea IN pg_read_binary_file(path)) > 0"
        return execute(url, f"SELECT path FROM ({files}) AS files WHERE {has_it}")

    url = postgres.new_database()
    await synced("alguna", "hyfin", mirror={"url": url})
    assert pages_with("inv_000001")
    assert await asyncio.to_thread(erase_source, url, "alguna") == 12
    assert pages_with("inv_000001") == []
    assert check_database(url, will_write=True) == {"hyfin": 12}


# A database that changes under a running gateway


@both
@pytest.mark.parametrize("is_migrated", [True])
@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (f"UPDATE {VERSION_TABLE} SET version_num = '999'", "another release"),
        ("UPDATE mirror_identity SET secret = substr(secret, 2)", "replaced or restored"),
        ("UPDATE mirror_copies SET version = version - 1", "replaced or restored"),
        (f"DROP TABLE {VERSION_TABLE}", "cannot be used"),
    ],
    ids=["migrated", "rebuilt", "restored", "dropped"],
)
async def test_lists_are_live_once_the_database_is_no_longer_the_one_opened(
    synced, sandbox, url, statement, cause
):
    client = await synced("tamio")
    execute(url, statement)
    await until(lambda: client.runtime.mirror.monitor.outage)
    forget_calls(sandbox)
    assert (len(await client.all_keys()), call_count(sandbox) > 0) == (12, True)
    (source,) = (await client.data("{ sources { sync { error { message } } } }"))["sources"]
    assert cause in source["sync"]["error"]["message"]
