"""`sync`, and what the other commands do with a mirror."""

import asyncio
import json
import os
import pty
import re
import signal
import sqlite3
import sys
from asyncio.subprocess import PIPE
from contextlib import closing, suppress

import pytest

from gateway.cli import progress
from tests.support.forks import Forked
from tests.support.harness import (
    PROVIDERS,
    call_count,
    edit_invoice,
    first,
    forget_calls,
    hold,
    until,
)
from tests.support.network import refusing_port
from tests.support.processes import COMMAND, toml
from tests.support.secrets import found_in

COUNT = "{ totals { groups { count } } }"
NUMBERS = "{ invoices(first: 100) { nodes { nativeId } } }"


@pytest.fixture
def config(sandbox):
    def config(*names, **mirror):
        sources = {name: sandbox[name].settings() | {"rate_limit": "none"} for name in names}
        return {"sources": sources, "mirror": {"url": "invoices.db", **mirror}}

    return config


@pytest.fixture
async def spawn(tmp_path):
    processes = []

    async def spawn(config, **options):
        (tmp_path / "gateway.toml").write_text(toml(config))
        command = (*COMMAND, "sync", "--config", tmp_path / "gateway.toml")
        processes.append(await asyncio.create_subprocess_exec(*command, **options))
        return processes[-1]

    yield spawn
    for process in processes:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def ids_in(out):
    return {node["nativeId"] for node in json.loads(out)["data"]["invoices"]["nodes"]}


def stored_bytes(folder):
    return b"".join(path.read_bytes() for path in folder.glob("invoices.db*"))


async def test_sync_prints_a_plain_line_for_each_source_with_its_true_counts(
    command, config, sandbox
):
    status, out, err = await command("sync", config=config(*PROVIDERS))

    assert (status, err) == (0, "")
    lines = re.findall(r"^(\w+): finished, (\d+) invoices, (\d+) calls?$", out, re.MULTILINE)
    assert sorted(lines) == sorted(
        (name, str(len(one.bills)), str(len(one.calls))) for name, one in sandbox.items()
    )


async def test_a_long_sync_prints_its_progress(command, config, sandbox, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    sandbox["tamio"].latency = 0.4
    _, out, _ = await command("sync", config=config("tamio"))
    assert "tamio: 50 of 60 invoices, 1 call\n" in out


async def test_query_reads_what_sync_stored_and_a_second_sync_brings_changes(
    command, config, sandbox
):
    tamio = sandbox["tamio"]
    await command("sync", config=config("tamio"))
    before, new = set(tamio.bills), tamio.add(first(tamio))
    forget_calls(sandbox)

    status, out, _ = await command("query", NUMBERS)
    assert (status, ids_in(out), call_count(sandbox)) == (0, before, 0)

    assert (await command("sync"))[0] == 0
    assert ids_in((await command("query", NUMBERS))[1]) == before | {new.id}


async def test_query_says_that_a_mirror_which_is_behind_needs_a_sync(command, config, tmp_path):
    await command("sync", config=config("tamio"))
    with closing(sqlite3.connect(tmp_path / "invoices.db")) as database, database:
        database.execute("UPDATE mirror_copies SET round_finished_at = round_finished_at - 3600")
    status, _, err = await command("query", COUNT)
    assert (status, "MIRROR_BEHIND" in err, "`invoice-gateway sync`" in err) == (1, True, True)


async def test_sync_full_reads_every_invoice_again(command, config, sandbox):
    await command("sync", config=config("aitronos"))
    forget_calls(sandbox)
    assert (await command("sync", "--full"))[0] == 0
    read = {call.path.rpartition("/")[2] for call in sandbox["aitronos"].calls}
    assert read >= set(sandbox["aitronos"].bills)


async def test_a_full_pass_that_the_allowance_cuts_short_is_a_failure(command, config):
    settings = config("aitronos")
    settings["sources"]["aitronos"]["sync_calls_per_day"] = 100
    assert (await command("sync", config=settings))[0] == 0
    status, _, err = await command("sync", "--full")
    assert (status, "sync_calls_per_day" in err) == (1, True)


async def test_a_failing_source_fails_the_command_but_not_the_others(command, config, sandbox):
    sandbox["hyfin"].fail(401)
    status, out, err = await command("sync", config=config("hyfin", "tamio"))
    assert (status, err.count("\n")) == (1, 1)
    assert "hyfin: PROVIDER_AUTH_FAILED" in err
    assert "hyfin: failed" in out
    assert "tamio: finished, 60 invoices" in out


async def test_an_unreadable_invoice_is_named_and_the_source_finishes(command, config, sandbox):
    bill = first(sandbox["aitronos"])
    edit_invoice(sandbox["aitronos"], bill, lambda record: record.update(currency=None))
    status, out, err = await command("sync", config=config("aitronos"))
    assert (status, "finished, 59 invoices" in out) == (0, True)
    assert f"1 invoice could not be read, such as '{bill.id}'" in err


@pytest.mark.parametrize("flags", [(), ("--remove", "tamio")])
async def test_sync_without_a_mirror_says_how_to_configure_one(command, config, sandbox, flags):
    status, out, err = await command("sync", *flags, config={"sources": config("tamio")["sources"]})
    assert (status, out, err.count("\n"), call_count(sandbox)) == (2, "", 1, 0)
    assert "--mirror" in err


async def test_the_mirror_flag_overrides_the_variable_and_the_file(command, config, tmp_path):
    status, _, _ = await command(
        "sync", "--mirror", "flag.db", config=config("tamio"), GATEWAY_MIRROR_URL="variable.db"
    )
    assert (status, [path.name for path in tmp_path.glob("*.db*")]) == (0, ["flag.db"])


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:{port}/invoices",
        "postgresql://me:hunter2@127.0.0.1:{port}/invoices?nonsense=1",
        "postgresql://me:hunter2@127.0.0.1:{port}/invoices?connect_timeout=soon",
        "postgresql://me:hunter2@x@127.0.0.1:{port}/invoices",
        "postgresql://me:hunter2/x@127.0.0.1:{port}/invoices",
        "postgresql://me:1/hunter2@127.0.0.1:{port}/invoices",
        "postgresql:/me:hunter2@127.0.0.1:{port}/invoices",
        "mysql://me:hunter2@127.0.0.1:{port}/invoices",
        "me:hunter2@127.0.0.1:{port}/invoices",
        "password=hunter2 host=/tmp",
    ],
)
async def test_a_failing_database_url_gets_one_line_without_its_password(command, config, url):
    with refusing_port() as port:
        url = url.format(port=port)
        for flags, variables in ((("--mirror", url), {}), ((), {"GATEWAY_MIRROR_URL": url})):
            status, out, err = await command("sync", *flags, config=config("tamio"), **variables)
            assert (status > 0, out, err.count("\n"), "hunter2" in err) == (True, "", 1, False), err


async def test_a_misplaced_database_url_is_quoted_without_its_password(command):
    status, _, err = await command("sync", "postgresql://me:hunter2@127.0.0.1/invoices")
    assert (status, "unrecognized" in err, "hunter2" in err) == (2, True, False)


# --remove


async def test_remove_erases_a_source_that_has_left_the_configuration(
    command, config, sandbox, tmp_path
):
    await command("sync", config=config("alguna", "tamio"))
    # As a running server would, this keeps the WAL from being deleted.
    with closing(sqlite3.connect(tmp_path / "invoices.db")) as server:
        server.execute("SELECT * FROM mirror_copies").fetchall()
        traces = ["alguna", "ALG-000", *sandbox["alguna"].bills]
        assert found_in(stored_bytes(tmp_path), *traces) == traces
        _, out, _ = await command("check", config=config("tamio"))
        assert "`sync --remove alguna`" in out
        forget_calls(sandbox)

        status, out, _ = await command("sync", "--remove", "alguna")

        assert (status, out) == (0, "alguna: removed, with its 60 invoices\n")
        left = stored_bytes(tmp_path)
    assert found_in(left, *traces) == []
    assert ids_in((await command("query", NUMBERS))[1]) == set(sandbox["tamio"].bills)
    assert call_count(sandbox) == 0


async def test_the_last_source_is_removed_without_any_configuration(command, config, tmp_path):
    await command("sync", config=config("tamio"))
    (tmp_path / "gateway.toml").unlink()
    assert (await command("sync", "--mirror", "invoices.db", "--remove", "tamio"))[0] == 0


async def test_remove_reports_a_mistyped_argument_and_creates_nothing(command, config, tmp_path):
    status, _, err = await command("sync", "--remove", "tamio", config=config("tamio"))
    assert (status, "no mirror at" in err, list(tmp_path.glob("*.db*"))) == (2, True, [])
    await command("sync")
    status, _, err = await command("sync", "--remove", "tamoi")
    assert (status, "no source 'tamoi'; it has tamio" in err) == (2, True)


# check


async def test_check_neither_creates_nor_changes_the_database_file(command, config, tmp_path):
    status, out, _ = await command("check", config=config("tamio"))
    assert (status, "Mirror: ok: it is empty" in out, stored_bytes(tmp_path)) == (0, True, b"")
    assert list(tmp_path.glob("*.db*")) == []
    await command("sync")
    before = stored_bytes(tmp_path)
    status, out, _ = await command("check")
    assert (status, "Mirror: ok: invoices by source: tamio 60" in out) == (0, True)
    assert stored_bytes(tmp_path) == before


async def test_check_says_why_the_database_fails_and_still_tries_the_sources(command, config):
    with refusing_port() as port:
        causes = {
            "nowhere/invoices.db": "there is no folder",
            "gateway.toml": "is not a mirror",
            f"postgresql://127.0.0.1:{port}/invoices": "the connection was refused",
        }
        for url, cause in causes.items():
            status, out, err = await command("check", config=config("tamio", url=url))
            assert (status, err) == (1, "")
            assert re.search(rf"tamio +yes +ok.*Mirror: FAILED: [^\n]*{cause}", out, re.DOTALL)


# In a process of its own


async def test_a_terminal_gets_a_progress_bar_for_each_source(spawn, config):
    screen, terminal = pty.openpty()
    environment = {"TERM": "xterm", "PYTHONUTF8": "1", "PYTHONPATH": os.getcwd()}
    process = await spawn(
        config("hyfin", "tamio"), stdout=terminal, stderr=terminal, env=environment
    )
    os.close(terminal)

    def read():
        shown = b""
        with suppress(OSError), open(screen, "rb", buffering=0) as file:
            while chunk := file.read(4096):
                shown += chunk
        return shown.decode()

    shown = await asyncio.to_thread(read)
    assert await process.wait() == 0
    plain = re.sub(r"\x1b\[[\d;?]*\w", "", shown)
    for name in ("hyfin", "tamio"):
        assert re.search(rf"{name} ━{{20}} [\d:]+ finished, 60 invoices", plain), plain


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGHUP, 143)]
)
async def test_a_signal_ends_sync_quietly_and_frees_its_leases(
    config, sandbox, tmp_path, request, number, status
):
    hold(sandbox["tamio"])
    hold(sandbox["hyfin"])
    (path := tmp_path / "gateway.toml").write_text(toml(config("hyfin", "tamio")))
    process = Forked("sync", "--config", path)
    request.addfinalizer(process.kill)
    await until(lambda: sandbox["tamio"].in_flight and sandbox["hyfin"].in_flight, seconds=60)
    os.kill(process.pid, number)
    assert (await process.wait(), process.output) == (status, "")
    with closing(sqlite3.connect(tmp_path / "invoices.db")) as database:
        owners = database.execute("SELECT lease_owner FROM mirror_copies").fetchall()
    assert owners == [(None,), (None,)]


async def test_without_a_mirror_no_database_library_is_imported():
    script = f"""
import sys
from gateway.cli import main
assert main(["query", "--demo", "{NUMBERS}"]) == main(["check", "--demo"]) == 0
print(*sys.modules, file=sys.stderr)
"""
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", script, stdout=PIPE, stderr=PIPE
    )
    modules = set((await process.communicate())[1].decode().split())
    assert "gateway.cli.check" in modules
    assert modules & {"sqlalchemy", "alembic", "sqlite3", "psycopg", "gateway.mirror"} == set()
