"""An answer that is mapped on the thread costs the same calls, and fails and stops the same way."""

import asyncio
import threading
from dataclasses import replace

import pytest

from gateway.model.errors import ProviderUnavailable
from gateway.model.http import Answer
from gateway.upstream.large_answers import LARGE_BYTES, mapped
from tests.support.harness import PROVIDERS, first, until


@pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "aitronos"])
async def test_a_long_invoice_is_whole_and_no_call_is_repeated(start, sandbox, name):
    simulator, bill = sandbox[name], first(sandbox[name])
    bill.lines = [replace(bill.lines[0], name=f"Line {n}") for n in range(400)]
    selection = "total { minorUnits } lineItems { description }"
    invoice = await start(name).invoice(name, simulator.touch(bill).id, selection)
    assert invoice["total"] == {"minorUnits": str(bill.total)}
    assert [line["description"] for line in invoice["lineItems"]] == [
        one.name for one in bill.lines
    ]
    calls = [(call.path, *call.query.items()) for call in simulator.calls]
    assert len(calls) == len(set(calls))


class Provider:
    """A target says how large its answer is."""

    def __init__(self):
        self.calls, self.is_cancelled = [], False

    async def get(self, target):
        self.calls.append((target, threading.current_thread()))
        if target == "fail":
            raise ProviderUnavailable("shop", "failed")
        try:
            await asyncio.sleep(3600 if target == "hang" else 0)
        except asyncio.CancelledError:
            self.is_cancelled = True
            raise
        return Answer(200, b"x" * int(target), {})

    def read(self, *targets):
        async def read(get):
            sizes = [len((await get(str(target))).body) for target in targets]
            return sizes, threading.current_thread()

        return mapped(read, self.get)


@pytest.mark.parametrize(
    ("sizes", "is_moved"),
    [([1, 2], False), ([1, LARGE_BYTES, 1], True), ([LARGE_BYTES // 2 + 1] * 3, True)],
)
async def test_only_the_mapping_of_large_answers_leaves_the_event_loop(sizes, is_moved):
    provider, here = Provider(), threading.current_thread()
    found, thread = await provider.read(*sizes)
    assert (found, thread is not here) == (sizes, is_moved)
    assert provider.calls == [(str(size), here) for size in sizes]


async def test_a_failure_and_a_cancellation_cross_the_threads():
    provider = Provider()
    with pytest.raises(ProviderUnavailable):
        await provider.read(LARGE_BYTES + 1, "fail")
    reading = asyncio.create_task(provider.read(LARGE_BYTES + 1, "hang"))
    await until(lambda: len(provider.calls) == 4)
    reading.cancel()
    await until(lambda: provider.is_cancelled)
