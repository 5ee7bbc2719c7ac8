"""Exports, read back as a spreadsheet would."""

import asyncio
import csv
import io
import os
import signal
import socket
import tempfile
import threading
from datetime import UTC, datetime
from decimal import Decimal

import httpx
import openpyxl
import pytest
from aiohttp import web

from gateway.invoices import exports
from gateway.invoices.viewer import Viewer
from gateway.mirror.export import batches, files, formats, scratch
from gateway.sandbox.ledger import Line
from gateway.web import exchange
from tests.support import oracle, screens
from tests.support.databases import execute
from tests.support.harness import (
    Caller,
    call_count,
    codes,
    edit_invoice,
    first,
    forget_calls,
    until,
)
from tests.support.mirror import add_bill, eventually
from tests.support.processes import is_listening, serving_gateway
from tests.support.secrets import found_in


def csv_rows(response):
    assert response.content.startswith(b"\xef\xbb\xbf")
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


def sheet_of(response):
    return openpyxl.load_workbook(io.BytesIO(response.content)).active


def xlsx_rows(response):
    header, *rows = sheet_of(response).iter_rows()
    return [{name.value: cell for name, cell in zip(header, row, strict=True)} for row in rows]


@pytest.fixture
def size():
    return 16


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SIZE", 7)


@pytest.mark.usefixtures("either_url")
async def test_a_csv_has_the_lists_invoices_in_its_order(sandbox, synced):
    client, asked = await synced(), {"where": {"totalMin": "50"}, "order": {"field": "DUE_DATE"}}
    forget_calls(sandbox)

    response = await screens.download(client, **asked)

    rows, bills = csv_rows(response), oracle.matching(sandbox, asked["where"])
    assert response.headers["content-disposition"] == 'attachment; filename="invoices.csv"'
    assert [(row["source"], row["nativeId"]) for row in rows] == await screens.forward(
        client, **asked
    )
    assert len(rows) == len(bills)
    for row in rows:
        bill = bills[row["source"], row["nativeId"]]
        own = oracle.facts(row["source"], bill)
        assert (row["total"], row["currency"]) == (str(own["total"]), bill.currency)
        assert (row["issueDate"], row["customerName"]) == (own["day"] or "", own["customerName"])
    assert call_count(sandbox) == 0


async def test_a_workbook_has_real_numbers_and_dates_under_a_frozen_header(sandbox, synced):
    response = await screens.download(await synced("easytools"), format="XLSX", rows="LINES")

    assert sheet_of(response).freeze_panes == "A2"
    assert int(response.headers["content-length"]) == len(response.content)
    found = {(row["nativeId"].value, row["line"].value): row for row in xlsx_rows(response)}
    bills = sandbox["easytools"].bills.values()
    assert len(found) == sum(len(bill.lines) for bill in bills)
    for bill in bills:
        for number, line in enumerate(bill.lines, 1):
            row = found[bill.id, number]
            assert row["netAmount"].data_type == "n"
            assert Decimal(str(row["netAmount"].value)) == bill.major(line.net)
            day = row["issueDate"].value
            assert (day and day.date()) == (bill.issued_at and bill.issued_at.date())
    assert any(bill.total < 0 for bill in bills)


async def test_no_text_becomes_a_formula_and_a_negative_amount_stays_a_number(sandbox, synced):
    formulas = ["=1+1", "+1", "-1", "@SUM(A1)", "\uff1d1"]
    plain = ["{=1+1}", "<r><t>x</t></r>", 'a,"b"\nc', "https://example.com/", "Łódź"]
    tamio, bill = sandbox["tamio"], first(sandbox["tamio"])
    tamio.bills = {}
    tamio.add(
        bill, currency="USD", lines=[Line(text, 1, -150, Decimal(0)) for text in formulas + plain]
    )
    client = await synced("tamio")

    rows = csv_rows(await screens.download(client, rows="LINES"))
    assert [row["description"] for row in rows] == [f"'{text}" for text in formulas] + plain
    assert {row["netAmount"] for row in rows} == {"-1.50"}

    rows = xlsx_rows(await screens.download(client, rows="LINES", format="XLSX"))
    assert [(r["description"].data_type, r["description"].value) for r in rows] == [
        ("s", t) for t in formulas + plain
    ]
    assert {row["netAmount"].value for row in rows} == {-1.5}


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        *[(text, f"'{text}") for text in ("=1", " =1", "\u3000\uff1d1", "\tx", "\nx")],
        *[("\0=1", "'=1"), ("a\0b", "ab"), ('a"b', 'a"b'), ("a;\r\nb", "a;\r\nb"), ("1.5", "1.5")],
        *[(Decimal("-1.50"), "-1,50"), (Decimal("1E-8"), "0,00000001"), (False, "false"), (0, "0")],
    ],
)
def test_a_csv_cell_is_encoded_alike_beside_any_other(cell, text):
    for other, encoded in ((None, ""), ("plain", "plain"), (Decimal("2.5"), "2,5")):
        content = formats.Csv(",").encode([[other, 1], [cell, 2]]).decode()
        rows = list(csv.reader(io.StringIO(content, newline=""), delimiter=";"))
        assert rows == [[encoded, "1"], [text, "2"]]


async def test_value_that_excel_cannot_hold_is_written_as_text(sandbox, synced):
    alguna, bill = sandbox["alguna"], first(sandbox["alguna"])
    alguna.bills = {bill.id: bill}
    amounts = {"total": "92233720368547758.08", "subtotal": "9999999999999.99", "tax": "0.00000001"}
    edit_invoice(alguna, bill, lambda invoice: invoice.update(**amounts))
    client = await synced("alguna")

    (cells,) = xlsx_rows(await screens.download(client, format="XLSX"))
    (row,) = csv_rows(await screens.download(client))

    names = ("total", "netTotal", "taxTotal")
    assert [cells[name].value for name in names] == [amounts["total"], 9999999999999.99, 1e-8]
    assert [row[name] for name in names] == list(amounts.values())


async def test_more_rows_than_a_sheet_holds_is_refused(synced, monkeypatch):
    client = await synced("tamio")
    monkeypatch.setattr(formats, "MAX_ROWS", 16)
    assert len(xlsx_rows(await screens.download(client, format="XLSX"))) == 16
    lines = await screens.download(client, format="XLSX", rows="LINES")
    assert (lines.status_code, codes(lines.json())) == (400, ["LIMIT_EXCEEDED"])
    monkeypatch.setattr(formats, "MAX_ROWS", 15)
    assert codes(await client.ask(screens.EXPORT, {"format": "XLSX"})) == ["LIMIT_EXCEEDED"]


async def test_export_link_needs_a_current_mirror_and_lasts_ten_minutes(synced):
    client = await synced("tamio")
    link = (await client.data(screens.EXPORT))["export"]
    left = datetime.fromisoformat(link["expiresAt"]) - datetime.now(UTC)
    assert 500 < left.total_seconds() <= 600
    assert (await client.http.get(link["url"][:-2])).status_code == 403

    client.clock.skip(400)
    behind = await client.http.get(link["url"])
    assert (behind.status_code, codes(behind.json())) == (503, ["MIRROR_BEHIND"])
    assert codes(await client.ask(screens.EXPORT)) == ["MIRROR_BEHIND"]
    await client.sync()
    assert (await client.http.get(link["url"])).status_code == 200
    client.clock.skip(201)
    assert (await client.http.get(link["url"])).status_code == 403


async def test_export_that_lacks_an_invoice_says_so_everywhere(sandbox, synced):
    edit_invoice(
        sandbox["alguna"], first(sandbox["alguna"]), lambda invoice: invoice.update(total="many")
    )
    client = await synced("alguna")

    answer = await client.ask(screens.EXPORT)
    response = await client.http.get(answer["data"]["export"]["url"])

    assert codes(answer) == ["INCOMPLETE"]
    assert "invoices-incomplete.csv" in response.headers["content-disposition"]
    *rows, note = csv_rows(response)
    assert (len(rows), note["source"].startswith("INCOMPLETE: ")) == (15, True)


@pytest.mark.usefixtures("either_url")
async def test_export_is_of_one_moment_however_slowly_it_is_read(sandbox, synced):
    client, tamio = await synced("tamio"), sandbox["tamio"]
    before, link = set(tamio.bills), (await client.data(screens.EXPORT))["export"]["url"]
    async with (
        client.runtime.export_links.redeem(link.rpartition("/")[2]) as (export, caller),
        Viewer(client.runtime, caller).export_file(export) as file,
    ):
        start = await anext(file.chunks) + await anext(file.chunks)
        tamio.add(first(tamio)), tamio.remove(first(tamio))
        await client.sync(is_full=True)
        content = start + b"".join([chunk async for chunk in file.chunks])

    assert {row["nativeId"] for row in csv_rows(httpx.Response(200, content=content))} == before
    assert {
        row["nativeId"] for row in csv_rows(await screens.download(client))
    } == tamio.bills.keys()


async def test_a_csv_that_is_cut_short_says_so_and_does_not_end_well(synced, monkeypatch):
    client, cells_of, first_time = await (await synced("tamio")).listen(), files.cells_of, iter([1])
    monkeypatch.setattr(
        files, "cells_of", lambda *given: (next(first_time, None) and cells_of)(*given)
    )
    link, received = (await client.data(screens.EXPORT))["export"]["url"], []

    async def download():
        async with client.http.stream("GET", link) as response:
            async for chunk in response.aiter_bytes():
                received.append(chunk)

    with pytest.raises(httpx.RemoteProtocolError):
        await download()
    assert b"".join(received).splitlines()[-1].startswith(b'"INCOMPLETE: The export was cut short.')


async def test_concurrent_exports_are_limited_for_each_caller(synced, monkeypatch):
    monkeypatch.setattr(exports, "MAX_AT_ONCE_PER_CALLER", 1)
    client = await synced("hyfin")
    link = (await client.data(screens.EXPORT))["export"]["url"]
    async with client.runtime.export_links.redeem(link.rpartition("/")[2]):
        refused = await client.http.get(link)
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "5")
    assert (await client.http.get(link)).status_code == 200


@pytest.mark.parametrize("kind", ["CSV", "XLSX"])
async def test_head_gives_the_headers_and_makes_no_file(synced, monkeypatch, kind):
    client = await (await synced("tamio")).listen()
    link = (await client.data(screens.EXPORT, {"format": kind}))["export"]["url"]
    whole, read = await client.http.get(link), []
    monkeypatch.setattr(files, "invoice_batches", lambda *given: read.append(given) or ())

    head = await client.http.head(link)
    client.clock.skip(400)
    behind = await client.http.head(link)

    for name in ("content-type", "content-disposition"):
        assert head.headers[name] == whole.headers[name]
    assert (head.status_code, behind.status_code, read) == (200, 503, [])


@pytest.mark.parametrize("step", ["add", "finish"])
async def test_a_workbook_whose_client_left_counts_until_its_files_are_gone(
    synced, monkeypatch, tmp_path, step
):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(exports, "MAX_AT_ONCE", 1)
    reached, released, work = threading.Event(), threading.Event(), getattr(formats.Sheet, step)

    def held(*given):
        reached.set()
        released.wait(15)
        return work(*given)

    async def is_admitted():
        return (await client.http.head(link)).status_code == 200

    monkeypatch.setattr(formats.Sheet, step, held)
    client = await (await synced("tamio")).listen()
    link = (await client.data(screens.EXPORT, {"format": "XLSX"}))["export"]["url"]
    download = asyncio.create_task(client.http.get(link))
    await until(reached.is_set)

    download.cancel()
    admitted = [await is_admitted() for _ in range(5)]
    released.set()

    assert not any(admitted)
    await eventually(is_admitted)
    assert list(folder.iterdir()) == []


@pytest.mark.usefixtures("either_url")
async def test_a_client_that_leaves_a_csv_frees_its_connection_and_thread(synced, monkeypatch):
    client, released, encode = await synced("tamio"), threading.Event(), formats.Csv.encode
    link = (await (await client.listen()).data(screens.EXPORT))["export"]["url"]
    monkeypatch.setattr(formats.Csv, "start", lambda *_: b"header")
    monkeypatch.setattr(formats.Csv, "encode", lambda *given: released.wait(15) and encode(*given))

    def is_reading():
        return any(thread.name.startswith("mirror-stream") for thread in threading.enumerate())

    async with client.http.stream("GET", link):
        assert is_reading()

    await until(lambda: not is_reading())
    await until(lambda: client.runtime.mirror.database.reading.pool.checkedout() == 0)
    released.set()


async def test_a_server_that_is_stopping_finishes_the_file(synced, monkeypatch):
    reached, released, add = threading.Event(), threading.Event(), formats.Sheet.add
    monkeypatch.setattr(
        formats.Sheet, "add", lambda *given: (reached.set(), released.wait(15), add(*given))
    )
    client = await (await synced("tamio")).listen()
    link = (await client.data(screens.EXPORT, {"format": "XLSX"}))["export"]["url"]
    async with httpx.AsyncClient(trust_env=False, timeout=30) as http:
        download = asyncio.create_task(http.get(link))
        await until(reached.is_set)

        stopping = asyncio.create_task(client.close())
        await until(lambda: not is_listening(httpx.URL(link).port))
        released.set()

        assert len(xlsx_rows(await download)) == 16
        await stopping


@pytest.mark.parametrize("kind", ["CSV", "XLSX"])
@pytest.mark.parametrize("rows", ["INVOICES", "LINES", "MOVEMENTS"])
async def test_export_holds_no_key_and_no_signed_link(sandbox, synced, kind, rows):
    client = await synced()
    response = await client.ask(screens.EXPORT, {"format": kind, "rows": rows})
    file = (await client.http.get(response["data"]["export"]["url"])).content
    secrets = [secret for one in sandbox.values() for secret in (one.api_key, one.origin)]
    assert found_in(file, "inv_000001", *secrets) == ["inv_000001"]


def add_long_bill(simulator, lines):
    items = [Line(f"Item {number}", 1, 100, Decimal(0)) for number in range(lines)]
    return simulator.add(first(simulator), lines=items)


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("kind", ["INVOICES", "LINES"])
async def test_only_long_invoices_lines_are_mapped_and_one_invoice_at_a_time(
    sandbox, synced, monkeypatch, kind
):
    tamio, map_invoices, mapped = sandbox["tamio"], batches.map_invoices, []
    long_ids = [add_long_bill(tamio, 2_000).id for _ in range(3)]
    client = await synced("tamio")

    def recorded(*given):
        found = map_invoices(*given)
        mapped.append([invoice.native_id for invoice in found.values()])
        return found

    monkeypatch.setattr(batches, "map_invoices", recorded)
    monkeypatch.setattr(batches, "BATCH_SIZE", 500)
    rows = csv_rows(await screens.download(client, rows=kind))

    keys = dict.fromkeys(("tamio", row["nativeId"]) for row in rows)
    assert list(keys) == await screens.forward(client)
    assert sorted(mapped) == ([[id_] for id_ in sorted(long_ids)] if kind == "LINES" else [])
    assert len(rows) == sum(len(b.lines) if kind == "LINES" else 1 for b in tamio.bills.values())


@pytest.mark.parametrize("kind", ["INVOICES", "LINES", "MOVEMENTS"])
async def test_summaries_give_the_same_file_as_the_responses(synced, monkeypatch, kind):
    client = await synced()
    link = (await client.ask(screens.EXPORT, {"rows": kind}))["data"]["export"]["url"]
    from_summaries = (await client.http.get(link)).text
    monkeypatch.setattr(batches, "MAX_SUMMARY_BYTES", 0)
    assert (await client.http.get(link)).text == from_summaries


@pytest.mark.parametrize(
    ("locale", "expected"),
    [
        ("de-DE", '"KWD";"5,120";"0,000";"5,120"'),
        ("en-GB", '"KWD","5.120","0.000","5.120"'),
        (None, '"KWD","5.120","0.000","5.120"'),
    ],
)
async def test_a_locale_sets_the_separator_and_the_decimal_mark(sandbox, synced, locale, expected):
    alguna, bill = sandbox["alguna"], first(sandbox["alguna"])
    alguna.bills = {}
    bill = alguna.add(bill, currency="KWD", lines=[Line("Thing", 1, 5_120, Decimal(0))])

    text = (await screens.download(await synced("alguna"), locale=locale)).text

    assert expected in text
    assert bill.customer.email in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ('from: "2026-01-01"', "issuedFrom"),
        ('rows: LINES, to: "2026-01-01"', "MOVEMENTS"),
        ('rows: MOVEMENTS, from: "2026-02-01", to: "2026-01-01"', "is after"),
        ("rows: MOVEMENTS, orderBy: {field: TOTAL}", "orderBy"),
        ('locale: "German"', "locale"),
    ],
)
async def test_export_names_an_argument_that_does_not_fit(reader, arguments, cause):
    response = await reader("tamio").ask(f"{{ export({arguments}) {{ url }} }}")
    assert codes(response) == ["BAD_USER_INPUT"]
    assert cause in response["errors"][0]["message"]


async def test_null_arguments_of_an_export_mean_their_defaults(synced):
    client = await synced("tamio")
    link = await client.data("{ export(format: null, rows: null, from: null) { url } }")
    response = await client.http.get(link["export"]["url"])
    assert response.text == (await screens.download(client)).text


# Slow clients


@pytest.fixture
async def large_download(request, sandbox, synced, monkeypatch):
    """Gives a gateway, and its link to a file that is larger than the kernel's buffers."""
    monkeypatch.setattr(exchange, "SLOW_DOWNLOAD_SECONDS", 1)
    monkeypatch.setattr(exports, "MAX_AT_ONCE", 1)
    alguna = sandbox["alguna"]
    if request.param == "CSV":
        add_bill(alguna, lines=[Line("x" * 7_000_000, 1, 100, Decimal(0))])
        client = await (await synced("alguna")).listen()
        return client, (await client.data(screens.EXPORT, {"rows": "LINES"}))["export"]["url"]

    async def large_pdf(_request):
        return web.Response(body=b"x" * 7_000_000, content_type="application/pdf")

    client = await (await synced("alguna")).listen()
    invoice = await client.invoice("alguna", first(alguna).id, "pdf { url }")
    alguna.intercept = large_pdf
    return client, invoice["pdf"]["url"]


def small_buffered_client():
    options = [(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)]
    return httpx.AsyncClient(transport=httpx.AsyncHTTPTransport(socket_options=options), timeout=30)


@pytest.mark.parametrize("large_download", ["CSV", "PDF"], indirect=True)
async def test_a_client_that_reads_slowly_gets_the_whole_file(large_download):
    received = 0
    async with small_buffered_client() as http, http.stream("GET", large_download[1]) as response:
        async for chunk in response.aiter_raw():
            received += len(chunk)
            if received < 1_200_000:
                await asyncio.sleep(len(chunk) / 600_000)
    assert received >= 7_000_000


@pytest.mark.parametrize("large_download", ["CSV"], indirect=True)
async def test_a_client_that_stops_reading_is_cut_off(large_download):
    client, link = large_download

    async def is_admitted():
        return (await client.http.head(link)).status_code == 200

    async with small_buffered_client() as http, http.stream("GET", link) as response:
        await eventually(is_admitted)
        with pytest.raises(httpx.RemoteProtocolError):
            await response.aread()


async def test_postgresqls_limit_on_idle_transactions_spares_an_export(postgres, synced):
    url = postgres.new_database()
    await (await synced("tamio", mirror={"url": url})).close()
    name = url.rpartition("/")[2]
    execute(url, f"ALTER DATABASE {name} SET idle_in_transaction_session_timeout = '1s'")
    client = await synced("tamio", mirror={"url": url})
    link = (await client.data(screens.EXPORT))["export"]["url"]
    async with (
        client.runtime.export_links.redeem(link.rpartition("/")[2]) as (export, caller),
        Viewer(client.runtime, caller).export_file(export) as file,
    ):
        await asyncio.sleep(1.3)
        content = b"".join([chunk async for chunk in file.chunks])
    assert len(csv_rows(httpx.Response(200, content=content))) == 16


# Files that are left behind


async def test_a_start_removes_the_files_of_a_killed_gateway_but_not_of_a_running_one(
    sandbox, synced, reader, url, monkeypatch, tmp_path
):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    add_long_bill(sandbox["tamio"], 5_000)
    await synced("tamio")
    settings = {"sources": {"tamio": sandbox["tamio"].settings()}, "mirror": {"url": url}}

    def has_rows():
        return any(path.stat().st_size for path in folder.glob("*/*"))

    async with serving_gateway(tmp_path, settings, env=os.environ | {"TMPDIR": folder}) as server:
        caller = Caller(server.url)
        download = asyncio.create_task(screens.download(caller, format="XLSX", rows="LINES"))
        await until(has_rows)
        server.send_signal(signal.SIGSTOP)
        reader("tamio")
        was_spared = has_rows()
        server.kill()
        await server.wait()
    await asyncio.gather(download, return_exceptions=True)
    await caller.http.aclose()

    assert (was_spared, has_rows()) == (True, True)
    reader("tamio")
    assert list(folder.iterdir()) == []


def test_only_this_users_own_scratch_folders_are_removed(tmp_path, monkeypatch):
    for name in (".invoice-gateway-export-1", "export-2"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "lock").touch()
        (tmp_path / name / "rows").touch()
    (tmp_path / ".invoice-gateway-export-link").symlink_to(tmp_path / "export-2")

    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
        scratch.remove_abandoned_folders(tmp_path)
    assert (tmp_path / ".invoice-gateway-export-1/rows").exists()

    scratch.remove_abandoned_folders(tmp_path)
    assert not (tmp_path / ".invoice-gateway-export-1").exists()
    assert (tmp_path / "export-2/rows").exists()
