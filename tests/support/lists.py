"""Ways to tamper with a simulator's list of invoices."""

from datetime import timedelta
from decimal import Decimal

from gateway.providers.aitronos import adapter as aitronos
from gateway.providers.alguna import adapter as alguna
from gateway.providers.stripe import api as stripe
from gateway.providers.tamio import adapter as tamio
from gateway.sandbox.ledger import Line
from gateway.sandbox.wire import json_response
from tests.support.harness import exact

ROWS_KEY = {
    "easytools": "items",
    "hyfin": "records",
    "tamio": "invoices",
    "aitronos": "invoices",
    "alguna": "data",
    "stripe": "data",
}


def is_list(call):
    """For a request, or for a simulator's record of one."""
    return call.path.endswith(("/invoices", "/invoices/list"))


def list_calls(simulator):
    return [call for call in simulator.calls if is_list(call)]


def look_ups(simulator):
    return [call for call in simulator.calls if not is_list(call)]


def set_page_size(sandbox, monkeypatch, size):
    for adapter in (aitronos, alguna, stripe, tamio):
        monkeypatch.setattr(adapter, "PAGE_SIZE", size)
    for name in sandbox.keys() & {"easytools", "hyfin"}:
        sandbox[name].page_size = size


def id_of(record):
    return record.get("external_id") if "_id" in record else record.get("id")


def edited(simulator, request, edit_rows=None, edit_record=None):
    """The simulator's answer, with its list of rows, or each invoice in it, edited in place."""
    response = simulator.respond(request)
    if response.status != 200 or "/invoice" not in request.path:
        return response
    data = exact(response.body)
    records = data[ROWS_KEY[simulator.name]] if is_list(request) else [data.get("invoice", data)]
    for record in records if edit_record else ():
        edit_record(record)
    if edit_rows and is_list(request):
        edit_rows(records)
    return json_response(data)


def give_unknown_status(record):
    record.update({"active": "perhaps"} if "_id" in record else {"status": "shipped"})


def price_in_bits(simulator):
    """Makes every bill an unpaid one of its own power of two, so that a sum says what is in it."""
    for bill in list(simulator.bills.values()):
        set_bit(bill)
        bill.payments, bill.refunds, bill.corrects = [], [], None


def set_bit(bill):
    bill.lines, bill.currency = [Line("Thing", 1, 1 << bill.serial, Decimal(0))], "USD"
    return bill


def serials_in(money):
    bits = int(money["minorUnits"])
    return {serial for serial in range(bits.bit_length()) if bits >> serial & 1}


def touch_apart(simulator, bill):
    """A feed cannot page through ties, so each bill gets a time of its own."""
    simulator.touch(bill).updated_at += timedelta(milliseconds=bill.serial)
    return bill
