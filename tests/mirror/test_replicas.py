"""Real processes on one database, and what happens when one of them, or the database, fails."""

import asyncio
import os
import resource
import signal
from collections import Counter
from contextlib import asynccontextmanager

import pytest

from gateway.mirror import service
from gateway.mirror.storage import database
from gateway.mirror.sync.context import LOOK_UP_BATCH
from gateway.sandbox import Sandbox
from tests.support.databases import Postgres, execute, postgres_programs
from tests.support.forks import Forked
from tests.support.harness import Caller, first, unavailable, until
from tests.support.processes import answering, free_port, toml
from tests.support.secrets import found_in

both = pytest.mark.usefixtures("either_url")

SHORT_LEASES = "from gateway.mirror.sync import leases; leases.LEASE_SECONDS = 2.5"
STANDING = "{ sources { sync { state invoiceCount error { code message } } } }"


@pytest.fixture
async def sandbox():
    """Aitronos takes a look-up for each invoice, so any repeated work shows in its calls."""
    async with Sandbox(invoices_each=150, only=["aitronos"]) as sandbox:
        yield sandbox


@pytest.fixture
def aitronos(sandbox):
    return sandbox["aitronos"]


@pytest.fixture
def configure(aitronos, url, tmp_path):
    def configure(**mirror):
        source = aitronos.settings() | {"rate_limit": "none", "sync_calls_per_day": 10**9}
        settings = {"sources": {"aitronos": source}, "cache": {"ttl_seconds": 0}}
        path = tmp_path / f"{free_port()}.toml"
        path.write_text(toml(settings | {"mirror": {"url": url, **mirror}}))
        return path

    return configure


@pytest.fixture
def replica(configure):
    @asynccontextmanager
    async def replica(*flags, **mirror):
        port = free_port()
        arguments = ("serve", "--config", configure(**mirror), "--port", port, *flags)
        async with answering(Forked(*arguments, prepare=SHORT_LEASES), port) as process:
            caller = Replica(process)
            async with caller.http:
                yield caller

    return replica


class Replica(Caller):
    def __init__(self, process):
        super().__init__(process.url)
        self.process = process

    @property
    def log(self):
        return self.process.output

    async def until(self, **expected):
        """Waits until `Source.sync` is so. `error` is a code."""
        async with asyncio.timeout(40):
            while True:
                found = (await self.data(STANDING))["sources"][0]["sync"]
                error = found["error"]
                if expected.items() <= (found | {"error": error and error["code"]}).items():
                    return found
                await asyncio.sleep(0.05)

    async def ids(self):
        return sorted(native_id for _, native_id in await self.all_keys())


def look_ups(simulator):
    ids = (call.path.rpartition("/")[2] for call in simulator.calls)
    return Counter(native_id for native_id in ids if native_id in simulator.bills)


def hold_after(simulator, calls):
    """Later calls get no answer until the event that this returns is set."""
    release = asyncio.Event()

    async def intercept(_request):
        if len(simulator.calls) > calls:
            await release.wait()

    simulator.intercept = intercept
    return release


@both
async def test_one_replica_syncs_and_another_goes_on_where_it_was_killed(replica, aitronos):
    release = hold_after(aitronos, 115)
    async with replica(interval_seconds=0.3) as syncing, replica(interval_seconds=0.3) as other:
        await until(lambda: len(aitronos.calls) > 115)
        assert max(look_ups(aitronos).values()) == 1
        assert ["sync taken on" in one.log for one in (syncing, other)] == [True, False]

        syncing.process.kill()
        await syncing.process.wait()
        release.set()

        await other.until(state="CURRENT", invoiceCount=150)
        assert await other.ids() == sorted(aitronos.bills)
        assert 150 < look_ups(aitronos).total() <= 150 + LOOK_UP_BATCH
        aitronos.add(first(aitronos))
        await other.until(invoiceCount=151)
        assert "first copy finished" in other.log


async def test_a_first_copy_that_is_killed_is_finished_after_a_restart(replica, aitronos, url):
    release = hold_after(aitronos, 50)
    async with replica() as killed:
        await until(lambda: len(aitronos.calls) > 50)
        killed.process.kill()
        await killed.process.wait()
    release.set()
    async with replica() as restarted:
        await restarted.until(state="CURRENT", invoiceCount=150)
        assert await restarted.ids() == sorted(aitronos.bills)
    assert look_ups(aitronos).total() <= 150 + LOOK_UP_BATCH
    assert execute(url, "PRAGMA integrity_check") == [("ok",)]


@pytest.mark.parametrize("is_migrated", [False])
async def test_workers_share_one_file_that_the_flag_names(replica, aitronos, tmp_path):
    async with replica("--workers", 2, "--mirror", tmp_path / "flag.db") as server:
        await server.until(state="CURRENT", invoiceCount=150)
        calls, metrics = len(aitronos.calls), ""
        assert look_ups(aitronos) == Counter(list(aitronos.bills))
        assert server.log.count("sync taken on") == 1
        async with asyncio.timeout(15):
            while 'gateway_mirror_invoices{source="aitronos"} 150.0' not in metrics:
                metrics = (await server.http.get("/metrics")).text
                await asyncio.sleep(0.05)
        assert f'gateway_sync_calls_total{{source="aitronos"}} {calls}.0' in metrics
        assert 'gateway_mirror_age_seconds{source="aitronos"}' in metrics
    assert server.process.returncode == 0
    assert [path.name for path in tmp_path.glob("*.db")] == ["flag.db"]


async def test_a_replica_that_only_reads_makes_no_call_and_sees_what_sync_stores(
    replica, command, configure, aitronos
):
    async with replica(sync=False, interval_seconds=30) as reading:
        status, out, _ = await command("sync", "--config", configure(sync=False))
        await reading.until(state="CURRENT")
        assert await reading.ids() == sorted(aitronos.bills)
        assert (status, f"150 invoices, {len(aitronos.calls)} calls" in out) == (0, True)
        assert "sync taken on" not in reading.log


async def test_sync_has_the_server_that_holds_the_lease_do_the_work(
    replica, command, configure, aitronos
):
    async with replica(interval_seconds=3600) as server:
        await server.until(state="CURRENT")
        aitronos.add(first(aitronos))
        aitronos.calls.clear()
        assert await command("sync", "--config", configure(), "--full") == (
            0,
            "aitronos: finished, 151 invoices, synced by another process\n",
            "",
        )
        assert set(look_ups(aitronos)) == set(aitronos.bills)

        aitronos.fail(401)
        status, _, err = await command("sync", "--config", configure())
        assert (status, "PROVIDER_AUTH_FAILED" in err) == (1, True)


@pytest.fixture
def own_postgres():
    if not postgres_programs():
        unavailable("PostgreSQL is not installed")
    with Postgres(fsync="off") as server:
        yield server


async def test_queries_are_served_live_while_postgresql_is_down_and_sync_then_resumes(
    replica, aitronos, own_postgres
):
    postgres, bill, answered = own_postgres, first(aitronos), 0
    url = postgres.new_database()

    async def keep_looking_up(server):
        nonlocal answered
        while True:
            assert await server.invoice("aitronos", bill.id, "nativeId") == {"nativeId": bill.id}
            answered += 1
            await asyncio.sleep(0.02)

    postgres.stop()
    async with (
        replica("--mirror", url, interval_seconds=0.3) as server,
        asyncio.TaskGroup() as tasks,
    ):
        looking_up = tasks.create_task(keep_looking_up(server))
        await server.until(error="MIRROR_UNAVAILABLE")  # It starts without its database.
        await asyncio.to_thread(postgres.start)
        await server.until(state="CURRENT", invoiceCount=150, error=None)

        await asyncio.to_thread(postgres.stop)
        aitronos.add(bill)
        assert await server.ids() == sorted(aitronos.bills)
        await server.until(error="MIRROR_UNAVAILABLE")

        await asyncio.to_thread(postgres.start)
        await server.until(state="CURRENT", invoiceCount=151, error=None)
        looking_up.cancel()
    assert answered > 2
    assert "mirror unavailable" in server.log
    assert "mirror available" in server.log
    assert not found_in(server.log, "made-up-password")


async def test_a_frozen_postgresql_holds_up_no_list_and_no_thread(
    postgres, synced, aitronos, monkeypatch
):
    url = postgres.new_database()
    client = await synced(mirror={"url": url})
    monkeypatch.setattr(database, "PROBE_SECONDS", 0.5)
    ours = "application_name = 'invoice-gateway' AND datname = current_database()"
    backends = [pid for (pid,) in execute(url, f"SELECT pid FROM pg_stat_activity WHERE {ours}")]
    try:
        for pid in backends:
            os.kill(pid, signal.SIGSTOP)
        async with asyncio.timeout(database.MAX_READ_SECONDS / 2):
            assert len(await client.all_keys()) == 150
            await until(lambda: not client.runtime.mirror.monitor.outage)
            aitronos.add(first(aitronos))
            await client.sync()  # On new connections.
        assert len(await client.all_keys()) == 151
    finally:
        for pid in backends:
            os.kill(pid, signal.SIGCONT)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it limits a running process")
async def test_a_full_disk_stops_only_sync_and_only_until_there_is_room(replica, aitronos, url):
    def limit_files_to(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    before = sorted(aitronos.bills)
    async with replica(interval_seconds=1) as server:
        await server.until(state="CURRENT")
        limit_files_to(1024)
        new = aitronos.add(first(aitronos))

        standing = await server.until(error="MIRROR_UNAVAILABLE")
        assert "disk may be full" in standing["error"]["message"]
        assert await server.invoice("aitronos", new.id, "nativeId") == {"nativeId": new.id}
        assert await server.ids() == before
        assert execute(url, "PRAGMA integrity_check") == [("ok",)]

        limit_files_to(resource.RLIM_INFINITY)
        await server.until(state="CURRENT", invoiceCount=151, error=None)


async def test_sync_on_a_full_disk_says_so_and_the_next_one_finishes(command, configure, url):
    fill_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))"
    process = Forked("sync", "--config", configure(), prepare=fill_disk)
    assert await process.wait() == 1
    complaints = [line for line in process.output.splitlines() if "aitronos: failed" not in line]
    assert ["disk may be full" in line for line in complaints] == [True], process.output
    execute(url, "UPDATE mirror_copies SET lease_until = 0")  # It had no room to give that up.
    status, out, _ = await command("sync", "--config", configure())
    assert (status, "finished, 150 invoices" in out) == (0, True)


async def test_a_server_logs_how_far_its_first_copy_is(start, url, aitronos, capsys, monkeypatch):
    monkeypatch.setattr(service, "PROGRESS_LOG_SECONDS", 0)
    hold_after(aitronos, 1 + LOOK_UP_BATCH)
    await start(mirror={"url": url}).gateway.start()
    await until(lambda: f'"invoices":{LOOK_UP_BATCH},"of":150' in capsys.readouterr().err)
