"""Defines the tests. Each reads the author's mock server through a real gateway."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from gateway import plugin
from gateway.infra.http.lenient_json import decode_json, encode_json
from gateway.model.enums import InvoiceKind, InvoiceStatus
from gateway.model.ids import global_id
from gateway.plugin.testing.client import SOURCE, Client, Json, serving
from gateway.plugin.testing.movements import ExpectedMovement, check_movements
from gateway.providers.discovery import adapter_code

_FIGURES = "status issueDate total { amount currency } amountDue { amount } customer { nativeId }"
_VOLATILE_FIELDS = ("fetchedAt", "pdf", "source")
_EVERY_STATUS = [status.name for status in InvoiceStatus]
_UNCACHED = {"ttl_seconds": 0, "stale_seconds": 0}
_INVALID_VALUE: list[object] = [[]]
"""This value passes for no amount, text, object or list of objects."""


class Expected(NamedTuple):
    """Describes a mock invoice. Work it out from the provider's documents, not the adapter."""

    native_id: str
    status: str
    """This is a value of InvoiceStatus, such as "ISSUED"."""
    currency: str
    total: str
    """This is in major units, with the currency's decimals: "10.50"."""
    amount_due: str | None
    issue_date: date | None
    customer_id: str | None
    is_shown: bool
    """This says whether its own customer may see it."""
    kind: str = "INVOICE"
    movements: Sequence[ExpectedMovement] | None = None
    """These are all but its BILLED, in order, such as ("RECEIVED", "20.00", date(2026, 3, 9))."""


Invoices = Sequence[Expected]
Source = Mapping[str, Any]


class ProviderTests:
    """Extend it as `TestNAME`, with the fixtures `source` and `invoices`."""

    @pytest.fixture
    def source(self) -> Source:
        """Returns a `[sources.NAME]` table whose `base_url` is that of a running mock server."""
        raise NotImplementedError("define the fixture `source`")

    @pytest.fixture
    def invoices(self) -> Invoices:
        """Returns every invoice that the mock server has."""
        raise NotImplementedError("define the fixture `invoices`")

    @pytest.fixture
    def gateway(self, source: Source) -> Iterator[Client]:
        with serving(source) as client:
            yield client

    @pytest.fixture
    def uncached(self, source: Source) -> Iterator[Client]:
        with serving(source, cache=_UNCACHED) as client:
            yield client

    @pytest.fixture
    def sample(self, invoices: Invoices) -> Expected:
        """Picks the one invoice that the slower tests use."""
        candidates = [one for one in invoices if one.status == "ISSUED" and one.is_shown]
        assert candidates, "the mock server needs an issued invoice that its customer may see"
        return max(candidates, key=lambda one: Decimal(one.amount_due or 0))

    def test_it_imports_only_gateway_plugin(self, gateway: Client) -> None:
        public = (f"gateway.plugin.{name}." for name in (*plugin.__all__, "testing", "*"))
        allowed = (*public, f"gateway.providers.{gateway.adapter.name}.")
        files = adapter_code(type(gateway.adapter))
        names = [name for path in files if path.endswith(".py") for name in _imports(files[path])]
        internal = [name for name in names if name.startswith("gateway.")]
        assert {name for name in internal if not name.startswith(allowed)} <= {"gateway.plugin."}

    def test_check_finds_nothing_wrong(self, gateway: Client) -> None:
        found = gateway.check()
        assert not found.failures, "\n".join(map(str, found.failures))
        assert found.has_read_invoice

    # Look-ups

    def test_each_invoice_is_as_expected(self, gateway: Client, invoices: Invoices) -> None:
        for one in invoices:
            assert gateway.look_up(one.native_id, f"nativeId {_FIGURES}") == _expected_node(one)

    def test_due_dates_agree_with_what_is_overdue(
        self, gateway: Client, invoices: Invoices
    ) -> None:
        advice = "pass `due_date` both to `fields.settle` and to `Invoice`"
        for record in filter(None, (gateway.record(one.native_id) for one in invoices)):
            if record.due_date is None:  # The provider may still call it overdue, from any day.
                assert record.overdue_from in (None, date.min), f"{record.native_id}: {advice}"
            elif record.is_open:
                assert record.overdue_from is not None, f"{record.native_id}: {advice}"

    def test_movements_agree_with_the_amounts(self, gateway: Client, invoices: Invoices) -> None:
        check_movements(gateway, {one.native_id: one.movements for one in invoices})

    def test_each_payment_and_credit_is_found_by_its_own_id(self, gateway: Client) -> None:
        for node in gateway.listed("transactions { id } corrections { id }"):
            ids = [
                one["id"] for one in (*(node["transactions"] or ()), *(node["corrections"] or ()))
            ]
            assert len(set(ids)) == len(ids), f"{node['nativeId']}: set `native_id` or `position`"
            found = gateway.data("query($ids: [ID!]!) { nodes(ids: $ids) { id } }", ids=ids[:3])
            assert all(found), f"{node['nativeId']}: set `source` and `invoice_id` to the invoice's"

    def test_a_look_up_is_one_call_and_the_next_none(
        self, gateway: Client, sample: Expected
    ) -> None:
        for _ in range(2):
            assert gateway.look_up(sample.native_id, "total { amount }")
        assert len(gateway.proxy.calls) == 1

    def test_a_value_does_not_depend_on_the_selection_or_the_route(
        self, uncached: Client, sample: Expected
    ) -> None:
        selections = uncached.selections(without=_VOLATILE_FIELDS)
        together = uncached.look_up(sample.native_id, " ".join(selections.values()))
        day = sample.issue_date and sample.issue_date.isoformat()
        for name, selection in selections.items():
            expected = {"nativeId": sample.native_id, name: together[name]}
            assert uncached.look_up(sample.native_id, f"nativeId {selection}") == expected
            assert expected in uncached.listed(selection, issuedFrom=day, issuedTo=day)

    def test_what_it_calls_unsupported_is_empty(self, gateway: Client, invoices: Invoices) -> None:
        (source,) = gateway.data("{ sources { unsupportedFields } }")
        selections = gateway.selections(without=())
        lacking = [name for name in source["unsupportedFields"] if name in selections]
        for node in gateway.listed(" ".join(selections[name] for name in lacking)):
            assert [name for name in lacking if node[name]] == []

    def test_a_missing_invoice_is_null(self, gateway: Client) -> None:
        assert gateway.try_look_up("00000000-0000-4000-8000-00000000dead", "id") == (None, set())

    def test_an_id_stays_one_value_in_the_url(self, gateway: Client) -> None:
        gateway.try_look_up("a/b?c&d", "id")
        assert ["a%2Fb%3Fc%26d" in call for call in gateway.proxy.calls] == [True]

    def test_a_pdf_is_served_if_it_offers_any(self, gateway: Client, sample: Expected) -> None:
        pdf = gateway.look_up(sample.native_id, "pdf { url }")["pdf"]
        start = pdf and gateway.request("GET", pdf["url"]).content[:4]
        assert start == (b"%PDF" if gateway.adapter.has_pdf else None)

    # Lists and totals

    def test_the_list_has_each_once_newest_first(self, gateway: Client, invoices: Invoices) -> None:
        nodes = gateway.listed(_FIGURES)
        assert _by_id(nodes) == _by_id(map(_expected_node, invoices))
        days = [node["issueDate"] for node in nodes if node["issueDate"]]
        assert days == sorted(days, reverse=True)

    def test_a_filter_loses_nothing(self, gateway: Client, invoices: Invoices) -> None:
        for wanted, ids in _filters(invoices):
            assert _by_id(gateway.listed(**wanted)).keys() == ids, wanted
        everything = gateway.listed(direction=gateway.adapter.direction.name)
        assert _by_id(everything).keys() == _ids(invoices)

    def test_totals_add_up(self, gateway: Client, invoices: Invoices) -> None:
        assert _reported_sums(gateway.totals()) == _expected_sums(invoices)

    def test_the_mirror_gives_the_same_answers(
        self, gateway: Client, source: Source, invoices: Invoices, tmp_path: Path
    ) -> None:
        everything = " ".join(gateway.selections(without=(*_VOLATILE_FIELDS, "raw")).values())
        live = _by_id(gateway.listed(everything))
        with serving(source, mirror={"url": f"sqlite:///{tmp_path}/invoices.db"}) as mirrored:
            mirrored.wait_for_first_copy()
            assert _by_id(mirrored.listed(everything)) == live
            mirrored.proxy.change = lambda _status, _body: (404, b"")  # It needs no provider.
            assert _by_id(mirrored.listed()).keys() == live.keys()
            assert _reported_sums(mirrored.totals()) == _expected_sums(invoices)

    # Who sees what

    def test_a_customer_sees_what_they_were_sent_and_no_more(
        self, gateway: Client, invoices: Invoices
    ) -> None:
        customers = {one.customer_id for one in invoices if one.customer_id}
        assert len(customers) > 1, "the mock server needs invoices of two customers"
        for customer in sorted(customers):
            own = [one for one in invoices if one.customer_id == customer]
            other = next(one for one in invoices if one.customer_id != customer)
            shown = [one for one in own if one.is_shown]
            found = [one for one in (*own, other) if gateway.look_up(one.native_id, "id", customer)]
            assert found == shown
            assert _by_id(gateway.listed(customer=customer)).keys() == _ids(shown)
            assert _reported_sums(gateway.totals(customer)) == _expected_sums(shown)

    def test_an_unlisted_status_is_unknown_and_hidden(
        self, uncached: Client, sample: Expected
    ) -> None:
        word = uncached.look_up(sample.native_id, "nativeStatus")["nativeStatus"]
        assert (word is not None) == uncached.adapter.has_native_status
        if word is not None:
            known = encode_json(word)
            uncached.proxy.change = lambda status, body: (status, body.replace(known, b'"novel"'))
            assert uncached.look_up(sample.native_id, "status") == {"status": "UNKNOWN"}
            assert uncached.look_up(sample.native_id, "id", sample.customer_id) is None

    # Failures

    @pytest.mark.parametrize(
        ("status", "body", "code"),
        [
            (401, b"{}", "PROVIDER_AUTH_FAILED"),
            (200, b"<html>", "PROVIDER_BAD_RESPONSE"),
            (200, b"{}", "PROVIDER_BAD_RESPONSE"),
        ],
    )
    def test_a_failure_is_not_taken_for_an_empty_account(
        self, gateway: Client, sample: Expected, status: int, body: bytes, code: str
    ) -> None:
        gateway.proxy.change = lambda _status, _body: (status, body)
        assert gateway.try_look_up(sample.native_id, "id") == (None, {code})
        assert gateway.totals()["isComplete"] is False

    def test_a_missing_list_is_a_failure(self, gateway: Client) -> None:
        gateway.proxy.change = lambda _status, _body: (404, b"{}")
        assert gateway.totals()["isComplete"] is False

    def test_a_damaged_field_gives_no_wrong_amount(
        self, uncached: Client, sample: Expected
    ) -> None:
        paths: list[tuple[str | int, ...]] = []

        def note_paths(status: int, body: bytes) -> tuple[int, bytes]:
            paths.extend(_paths(decode_json(body)))
            return status, body

        selection = "total { amount currency } amountDue { amount } amountPaid { amount }"
        uncached.proxy.change = note_paths
        intact = uncached.look_up(sample.native_id, selection)
        for path in paths:
            uncached.proxy.change = partial(_damage_field, path)
            invoice, codes = uncached.try_look_up(sample.native_id, selection)
            assert codes <= {"PROVIDER_BAD_RESPONSE"}, path
            assert invoice or codes, path
            for name, amount in (invoice or {}).items():
                assert amount in (intact[name], None), (path, name)

    def test_a_webhook_of_any_shape_is_taken_only_as_a_hint(self, gateway: Client) -> None:
        events: list[object] = [None, 1, "text", [], {}, {"data": None}, {"type": 1, "data": [1]}]
        assert [gateway.adapter.changed_invoices(event) for event in events] == [()] * len(events)

    def test_an_unsigned_webhook_is_refused(self, gateway: Client) -> None:
        assert gateway.request("POST", f"/webhooks/{SOURCE}", json={}).status_code in (401, 404)


def _expected_node(one: Expected) -> Json:
    return {
        "nativeId": one.native_id,
        "status": one.status,
        "issueDate": one.issue_date and one.issue_date.isoformat(),
        "total": {"amount": one.total, "currency": one.currency},
        "amountDue": one.amount_due and {"amount": one.amount_due},
        "customer": one.customer_id and {"nativeId": one.customer_id},
    }


def _by_id(nodes: Iterable[Json]) -> dict[str, Json]:
    return {node["nativeId"]: node for node in nodes}


def _ids(invoices: Iterable[Expected]) -> set[str]:
    return {one.native_id for one in invoices}


def _filters(invoices: Invoices) -> Iterator[tuple[Json, set[str]]]:
    """Yields the filters that an adapter may pass on, each with the ids that match."""
    for status in _EVERY_STATUS:
        yield {"status": [status]}, _ids(one for one in invoices if one.status == status)
    for kind in InvoiceKind:
        yield {"kind": kind.name}, _ids(one for one in invoices if one.kind == kind.name)
    for currency in {one.currency for one in invoices}:
        yield {"currency": currency}, _ids(one for one in invoices if one.currency == currency)
    for customer in sorted({one.customer_id for one in invoices if one.customer_id})[:3]:
        own = _ids(one for one in invoices if one.customer_id == customer)
        yield {"customerIds": [global_id("Customer", SOURCE, customer)]}, own
    days = sorted(one.issue_date for one in invoices if one.issue_date)
    for day in {*days[:1], *days[len(days) // 2 :][:1], *days[-1:]}:
        dated = _ids(one for one in invoices if one.issue_date == day)
        yield {"issuedFrom": day.isoformat(), "issuedTo": day.isoformat()}, dated


Sums = dict[str, tuple[int, Decimal, Decimal | None]]
"""Each currency has the number of its invoices, their total, and what is due."""


def _reported_sums(totals: Json) -> Sums:
    assert totals["isComplete"], totals["sourceErrors"]
    return {
        group["currency"]: (
            group["count"],
            Decimal(group["total"]["amount"]),
            group["amountDue"] and Decimal(group["amountDue"]["amount"]),
        )
        for group in totals["groups"]
    }


def _expected_sums(invoices: Invoices) -> Sums:
    groups = defaultdict(list)
    for one in invoices:
        if (one.status, one.kind) == ("ISSUED", "INVOICE"):
            groups[one.currency].append(one)
    sums: Sums = {}
    for currency, group in groups.items():
        total = sum((Decimal(one.total) for one in group), Decimal(0))
        dues = [Decimal(one.amount_due) for one in group if one.amount_due is not None]
        due = sum(dues, Decimal(0)) if len(dues) == len(group) else None
        sums[currency] = (len(group), total, due)
    return sums


def _imports(code: bytes) -> Iterator[str]:
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (f"{alias.name}." for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}." for alias in node.names)


def _paths(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[str | int, ...]]:
    """Yields the path to every value below this one. The first item of a list stands for all."""
    items = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value[:1]) if isinstance(value, list) else items:
        yield (*path, key)
        yield from _paths(item, (*path, key))


def _damage_field(path: tuple[str | int, ...], status: int, body: bytes) -> tuple[int, bytes]:
    whole = holder = decode_json(body)
    try:
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = _INVALID_VALUE
    except (LookupError, TypeError):  # The path is of another call's response.
        return status, body
    return status, encode_json(whole)
