"""A large response is mapped once, on a thread, while its calls stay on the event loop."""

import threading
from dataclasses import replace

import pytest

from gateway.providers.hyfin import adapter as hyfin_adapter
from tests.support.harness import PROVIDERS, codes, first, rewrite


def with_lines(bill, count):
    bill.lines = [replace(bill.lines[0], name=f"Line {n}") for n in range(count)]
    return bill


@pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "aitronos"])
async def test_a_long_invoice_is_whole_and_no_call_is_repeated(start, sandbox, name):
    simulator, bill = sandbox[name], with_lines(first(sandbox[name]), 400)
    selection = "total { minorUnits } lineItems { description }"
    invoice = await start(name).invoice(name, simulator.touch(bill).id, selection)
    assert invoice["total"] == {"minorUnits": str(bill.total)}
    assert [line["description"] for line in invoice["lineItems"]] == [
        one.name for one in bill.lines
    ]
    calls = [(call.path, *call.query.items()) for call in simulator.calls]
    assert len(calls) == len(set(calls))


def record_threads(monkeypatch, owner, name):
    """Returns a list that gets the thread of each call to the function."""
    threads, original = [], getattr(owner, name)

    def recording(*args):
        threads.append(threading.current_thread())
        return original(*args)

    monkeypatch.setattr(owner, name, recording)
    return threads


@pytest.mark.parametrize(("lines", "is_on_the_loop"), [(1, True), (1_000, False)])
@pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "aitronos"])
async def test_an_invoice_is_mapped_once_and_off_the_loop_only_if_large(
    start, sandbox, monkeypatch, name, lines, is_on_the_loop
):
    bill, client = sandbox[name].touch(with_lines(first(sandbox[name]), lines)), start(name)
    adapter = client.runtime.sources[name].adapter
    callers = record_threads(monkeypatch, adapter, "invoice")
    mappers = record_threads(monkeypatch, adapter, "invoice_from")
    await client.invoice(name, bill.id, "lineItems { description }")
    assert callers == [threading.current_thread()]
    assert [thread is threading.current_thread() for thread in mappers] == [is_on_the_loop]


async def test_the_rows_of_a_large_list_are_mapped_off_the_loop(start, sandbox, monkeypatch):
    hyfin = sandbox["hyfin"]
    hyfin.touch(with_lines(first(hyfin), 1_000))
    mappers = record_threads(monkeypatch, hyfin_adapter, "_map_invoice")
    assert len((await start("hyfin").page(5)).keys) == 5
    assert any(thread is not threading.current_thread() for thread in mappers)


async def test_a_large_invoice_that_cannot_be_mapped_is_a_bad_response(start, sandbox):
    easytools = sandbox["easytools"]
    bill = with_lines(first(easytools), 1_000)
    rewrite(easytools, lambda data: data.update(total="unknown"))
    _, errors = await start("easytools").try_invoice("easytools", bill.id, "id")
    assert (codes(errors), len(easytools.calls)) == (["PROVIDER_BAD_RESPONSE"], 1)
