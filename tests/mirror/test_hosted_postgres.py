"""PostgreSQL as hosts hand it out: behind PgBouncer, on several hosts, or with narrow rights."""

import asyncio
from contextlib import ExitStack

import psycopg
import pytest
from sqlalchemy import event, text

from gateway import ConfigError
from gateway.mirror.storage.database import Database
from gateway.mirror.storage.maintenance import check_database, erase_source
from gateway.mirror.storage.opening import REVISIONS, open_database
from gateway.mirror.storage.tables import VERSION_TABLE
from gateway.model.errors import MirrorUnavailable
from tests.mirror.test_opening import as_user
from tests.mirror.test_released_databases import restore
from tests.support.databases import execute, pgbouncer
from tests.support.harness import first, gid, program, until
from tests.support.mirror import NO_ALLOWANCE, assert_mirrors, eventually, is_listed_as_paid, unpaid
from tests.support.network import refusing_port
from tests.support.screens import Phone, download

SESSIONS = 3
SESSION_STATE = """
    SELECT name FROM pg_settings WHERE source = 'session'
        AND name NOT IN ('application_name', 'client_encoding')  -- PgBouncer itself tracks these.
    UNION ALL SELECT name FROM pg_prepared_statements
    UNION ALL SELECT name FROM pg_cursors WHERE is_holdable
    UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
"""


@pytest.fixture
def size():
    return 12


@pytest.fixture(scope="module")
def pooled(postgres):
    with pgbouncer(program("pgbouncer"), postgres, default_pool_size=SESSIONS) as pooled:
        yield pooled


@pytest.fixture
def direct_url(postgres, postgres_template):
    return postgres.new_database(f"TEMPLATE {postgres_template}")


@pytest.fixture
def url(pooled, direct_url):
    state_of_every_session(pooled(direct_url))  # It opens them all, so that they take turns.
    return pooled(direct_url)


@pytest.fixture
def config(sandbox):
    return {"sources": {"shop": sandbox["tamio"].settings()}}


def state_of_every_session(url):
    with ExitStack() as stack:  # An open transaction keeps its session from the next client.
        clients = (stack.enter_context(psycopg.connect(url)) for _ in range(SESSIONS))
        return [row for client in clients for row in client.execute(SESSION_STATE)]


# PgBouncer in transaction mode


async def test_sync_and_every_kind_of_read_work_and_leave_no_session_state(synced, sandbox, url):
    client, tamio, phone = await synced(), sandbox["tamio"], Phone()
    await phone.catch_up(client, 5)
    paid, gone = tamio.pay(unpaid(tamio)), first(tamio)
    tamio.remove(gone)
    await client.sync(is_full=True)

    await assert_mirrors(client, sandbox)
    assert gid("Invoice", "tamio", paid.id) in await phone.catch_up(client)
    assert phone.removed == [gid("Invoice", "tamio", gone.id)]
    exported = await download(client)
    assert exported.text.count("\r\n") == 1 + len(phone.invoices)
    await client.close()
    assert state_of_every_session(url) == []


async def test_check_sync_and_remove_work_on_an_empty_database(command, config, postgres, pooled):
    config["mirror"] = {"url": pooled(postgres.new_database())}
    assert (await command("check", config=config))[0] == 0
    status, out, err = await command("sync")
    assert (status, "finished, 12 invoices" in out, err) == (0, True, "")
    assert await asyncio.to_thread(erase_source, config["mirror"]["url"], "shop") == 12
    assert state_of_every_session(config["mirror"]["url"]) == []


async def test_processes_migrate_a_released_database_once_through_the_pooler(postgres, pooled):
    restore("1", direct_url := postgres.new_database())
    url = pooled(direct_url)
    await asyncio.gather(*(asyncio.to_thread(open_database, Database(url)) for _ in range(2)))
    assert execute(url, f"SELECT * FROM {VERSION_TABLE}") == [(REVISIONS[-1],)]
    assert state_of_every_session(url) == []


async def test_one_replica_holds_the_lease_and_the_other_takes_over(reader, sandbox):
    settings = {"mirror": {"sync": True, "interval_seconds": 0.1}, "each": NO_ALLOWANCE}
    one, other = reader("tamio", **settings), reader("tamio", **settings)
    await one.gateway.start()
    await until(lambda: one.runtime.mirror.status("tamio").synced_at)
    await other.gateway.start()
    await until(lambda: other.runtime.mirror.syncers["tamio"].is_standby)
    await one.close()

    await until(lambda: other.runtime.mirror.syncers["tamio"].context, seconds=30)
    bill = sandbox["tamio"].pay(unpaid(sandbox["tamio"]))
    await eventually(lambda: is_listed_as_paid(other, bill))


async def test_a_restore_is_noticed_through_the_pooler(synced, direct_url):
    monitor = (await synced("tamio")).runtime.mirror.monitor
    execute(direct_url, "UPDATE mirror_copies SET version = version - 1")
    await until(lambda: monitor.outage)
    assert "replaced or restored" in monitor.outage.cause


async def test_every_transaction_has_its_settings_whichever_session_it_gets(url):
    def settings(*names):
        query = text("SELECT " + ", ".join(f"current_setting('{name}')" for name in names))
        return lambda connection: tuple(connection.execute(query).one())

    database = Database(url)
    for _ in range(SESSIONS):
        reading = await database.read(settings("transaction_isolation", "statement_timeout"))
        writing = await database.write(settings("lock_timeout", "statement_timeout"))
        assert (reading, writing) == (("repeatable read", "30s"), ("20s", "0"))
    await database.close()


async def test_a_single_statement_goes_alone_and_keeps_a_time_exact(postgres, pooled):
    name = (direct_url := postgres.new_database()).rpartition("/")[2]
    postgres.execute(f"ALTER DATABASE {name} SET extra_float_digits = 0")
    database, sent, query = Database(pooled(direct_url)), [], "SELECT 1766630855.123456::float8"
    event.listen(database.reading, "before_cursor_execute", lambda *call: sent.append(call[2]))

    def read(connection):
        time = connection.scalar(text(query))
        return time, connection.connection.dbapi_connection.info.transaction_status.name

    assert await database.read_one_statement(read) == (1766630855.123456, "IDLE")
    assert sent == [query]
    await database.close()


def test_check_names_a_pooler_in_statement_mode(postgres, direct_url):
    with (
        pgbouncer(program("pgbouncer"), postgres, pool_mode="statement") as pooled,
        pytest.raises(MirrorUnavailable, match="transaction mode is needed"),
    ):
        check_database(pooled(direct_url), will_write=True)


def test_an_option_that_the_pooler_refuses_is_a_mistake_and_no_outage(url):
    with pytest.raises(ConfigError, match="unsupported startup parameter: options"):
        check_database(f"{url}?options=-csearch_path%3Dmine", will_write=True)


# Addresses


@pytest.mark.parametrize("hosts", ["{down},{up}", "{up},{down}"])
@pytest.mark.parametrize("query", ["", "?sslmode=disable"])
async def test_the_host_that_is_up_is_found_in_a_list(
    command, config, postgres, direct_url, hosts, query
):
    with refusing_port() as port:
        up, down = f"127.0.0.1:{postgres.port}", f"127.0.0.1:{port}"
        url = direct_url.replace(up, hosts.format(up=up, down=down)) + query
        status, out, _ = await command("sync", "--mirror", url, config=config)
        assert (status, "12 invoices" in out) == (0, True)
        status, out, _ = await command("check", "--mirror", url.replace("made-up", "wrong"))
        assert (status, "password authentication failed" in out) == (1, True)


async def test_a_password_with_a_percent_sign_works_once_it_is_encoded(command, config, postgres):
    name = postgres.new_database().rpartition("/")[2]
    postgres.execute(f"CREATE USER user_{name} SUPERUSER PASSWORD 'hunter%41'")
    as_typed, encoded = (postgres.url(name, f"user_{name}", f"hunter%{end}") for end in (41, 2541))

    status, _, err = await command("sync", "--mirror", as_typed, config=config)
    assert (status, "percent-encode" in err, "hunter" in err) == (2, True, False)
    assert (await command("check", "--mirror", encoded))[0] == 0


# Rights


async def test_check_passes_only_once_the_user_may_do_all_that_sync_does(
    command, config, postgres, direct_url
):
    url = as_user(postgres, direct_url, "SELECT, UPDATE ON ALL TABLES IN SCHEMA public")
    config["mirror"], user = {"url": url}, f"user_{url.rpartition('/')[2]}"
    for lacking in ("INSERT ON ALL TABLES", "DELETE ON ALL TABLES", "USAGE ON ALL SEQUENCES"):
        status, out, _ = await command("check", config=config)
        assert (status, "permission denied for mirror_" in out) == (1, True), lacking
        execute(direct_url, f"GRANT {lacking} IN SCHEMA public TO {user}")
    assert [(await command(name))[0] for name in ("check", "sync")] == [0, 0]


async def test_a_member_of_the_owner_takes_over_while_the_password_is_changed(
    command, config, postgres
):
    direct_url = postgres.new_database()
    execute(direct_url, "CREATE EXTENSION pg_trgm")
    owners = as_user(postgres, direct_url, "CREATE ON SCHEMA public")
    assert (await command("sync", "--mirror", owners, config=config))[0] == 0
    owner = f"user_{direct_url.rpartition('/')[2]}"
    postgres.execute(f"CREATE USER second_{owner} PASSWORD 'made-up' IN ROLE {owner}")
    postgres.execute(f"ALTER USER {owner} PASSWORD 'changed'")

    members = owners.replace(owner, f"second_{owner}")
    assert (await command("check", "--mirror", members))[0] == 0
    assert (await command("sync", "--full", "--mirror", members))[0] == 0


def test_check_fails_for_a_user_who_could_not_migrate_a_released_database(postgres):
    restore("1", owners := postgres.new_database())
    url = as_user(postgres, owners, "ALL ON ALL TABLES IN SCHEMA public")
    with pytest.raises(ConfigError, match="must migrate the tables"):
        check_database(url, will_write=False)
    assert check_database(owners, will_write=True)
