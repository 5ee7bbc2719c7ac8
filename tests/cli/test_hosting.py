"""What hosts give the command: a port, secret files, signals, and no folder to write in."""

import asyncio
import os
import signal
import socket
import tempfile
from asyncio.subprocess import DEVNULL, PIPE
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
from xlsxwriter.exceptions import FileCreateError

from gateway.mirror.export.formats import Sheet
from tests.support.harness import STAFF_KEY, Caller, codes, first, hold, until
from tests.support.processes import COMMAND, free_port, is_listening, serving, serving_gateway, toml
from tests.support.screens import EXPORT, download

ROLE = "{ me { role } }"


@pytest.fixture
def size():
    return 12


@pytest.fixture
def config(sandbox):
    return {"sources": {"shop": sandbox["tamio"].settings()}}


@contextmanager
def no_temporary_folder():
    """Root may write in a read-only folder, so this one is missing instead."""
    with mock.patch.object(tempfile, "tempdir", os.path.abspath("missing")) as folder:
        yield folder


async def test_serve_takes_its_port_and_its_staff_key_from_the_host(config, tmp_path):
    (tmp_path / "gateway.toml").write_text(toml(config))
    (tmp_path / "key").write_text(f"{STAFF_KEY}\n")
    port = free_port()
    environ = os.environ | {"PORT": str(port), "GATEWAY_API_KEY_FILE": f"{tmp_path}/key"}
    arguments = ("serve", "--config", tmp_path / "gateway.toml")
    async with serving(*COMMAND, *arguments, port=port, env=environ, stderr=DEVNULL) as server:
        caller = Caller(server.url)
        async with caller.http:
            assert codes(await caller.ask(ROLE)) == ["UNAUTHENTICATED"]
            assert await caller.data(ROLE, token=STAFF_KEY) == {"me": {"role": "STAFF"}}


async def test_the_port_flag_wins_over_the_variable_and_the_env_file_sets_it(command, config):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        Path(".env").write_text(f"PORT={port}")
        for flags, environ in ((("--port", port), {"PORT": "x"}), (("--env-file", ".env"), {})):
            status, _, err = await command("serve", *flags, config=config, **environ)
            assert (status, f"cannot listen on 127.0.0.1:{port} " in err) == (2, True)


@pytest.mark.parametrize("port", ["http", "-1", "65536", "tcp://10.0.0.1:80", "9" * 5000], ids=len)
async def test_a_bad_port_variable_is_named(command, config, port):
    status, _, err = await command("serve", config=config, PORT=port)
    assert (status, err.startswith("invoice-gateway: environment: PORT: ")) == (2, True)


async def test_the_mirrors_address_may_be_in_a_file_and_the_flag_wins(command, config):
    Path("address").write_text("from-file.db\n")
    environ = {"GATEWAY_MIRROR_URL_FILE": "address"}
    assert (await command("sync", "--mirror", "from-flag.db", config=config, **environ))[0] == 0
    assert not os.path.exists("from-file.db")
    assert (await command("sync", **environ))[0] == 0
    Path("gateway.toml").unlink()
    _, out, _ = await command("sync", "--remove", "shop", **environ)
    assert out == "shop: removed, with its 12 invoices\n"


@pytest.mark.parametrize("workers", [1, 2])
async def test_sighup_finishes_requests_in_flight_as_sigterm_does(
    sandbox, config, tmp_path, workers
):
    tamio, release = sandbox["tamio"], hold(sandbox["tamio"])
    options = {"stderr": PIPE, "start_new_session": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # Under nohup.
    async with serving_gateway(tmp_path, config, "--workers", workers, **options) as server:
        caller = Caller(server.url)
        async with caller.http:
            asking = asyncio.create_task(caller.invoice("shop", first(tamio).id, "nativeId"))
            await until(lambda: tamio.in_flight)
            os.killpg(server.pid, signal.SIGHUP)  # As when a terminal is closed.
            await until(lambda: not is_listening(caller.http.base_url.port), seconds=60)
            release.set()
            assert await asking == {"nativeId": first(tamio).id}
        assert b'"event":"stopping"' in await server.stderr.read()
        assert await server.wait() == 0


@pytest.mark.parametrize("arguments", [("serve", "--workers", 2), ("demo",)], ids=str)
async def test_a_command_that_needs_a_temporary_folder_names_it_in_one_line(
    command, config, arguments
):
    with no_temporary_folder() as folder:
        status, _, err = await command(*arguments, "--port", 0, config=config)
    assert (status, err.count("\n"), folder in err) == (2, 1, True)


async def test_check_names_a_missing_temporary_folder_and_sync_does_without(command, config):
    config["mirror"] = {"url": "invoices.db"}
    with no_temporary_folder() as folder:
        status, out, _ = await command("check", config=config)
        assert (status, f"and {folder} cannot be written" in out) == (0, True)
        assert (await command("sync"))[0] == 0
        assert (await command("export", "--output", "invoices.csv"))[0] == 0
        status, _, err = await command("export", "--output", "invoices.xlsx")
    assert (status, err.count("\n"), folder in err) == (1, 1, True)
    assert not os.path.exists("invoices.xlsx")


async def test_xlsx_names_a_missing_temporary_folder_and_csv_does_without(start, mirror):
    client = start("tamio", mirror=mirror)
    await client.sync()
    url = (await client.data(EXPORT, {"format": "XLSX"}))["export"]["url"]
    with no_temporary_folder() as folder:
        refused, fetched = await client.ask(EXPORT, {"format": "XLSX"}), await client.http.get(url)
        assert (await download(client)).status_code == 200
    assert codes(refused) == codes(fetched.json()) == ["EXPORT_UNAVAILABLE"]
    assert (fetched.status_code, folder in fetched.text) == (503, True)


@pytest.mark.parametrize(("step", "error"), [("add", OSError), ("finish", FileCreateError)])
async def test_xlsx_names_a_temporary_folder_that_fills_up(start, mirror, monkeypatch, step, error):
    client = start("tamio", mirror=mirror)
    await client.sync()
    monkeypatch.setattr(Sheet, step, mock.Mock(side_effect=error("No space left on device")))
    response = await download(client, format="XLSX")
    assert (response.status_code, tempfile.gettempdir() in response.text) == (503, True)
