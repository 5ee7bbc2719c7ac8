"""The kit fails an adapter that has any of these mistakes."""

import inspect
import runpy
from contextlib import ExitStack
from unittest import mock

import pytest

from gateway.plugin.testing import ProviderTests
from gateway.plugin.testing.client import serving
from tests.support.plugins import EXAMPLE, acme_with, serving_acme

with mock.patch.dict("sys.modules", acme_server=mock.Mock(serving=serving_acme)):
    _tests = runpy.run_path(str(EXAMPLE / "tests" / "test_acme.py"))["TestAcme"]
DESCRIBED = inspect.unwrap(_tests.invoices)(None)
INVOICES = [one._replace(movements=None) for one in DESCRIBED]  # Most authors will give none.

SHOWN = 'date.min if fields.word("state") in SHOWN_TO_CUSTOMER else None'
IS_LAST = 'not envelope.required("has_more", envelope.flag)'
LOOK_UP = "fields = self.read(answer)"
MEMBER = "    in_minor_units = True\n"

# The test that must fail, and the change to the example.
MISTAKES = {
    "internal import": ("it_imports_only_gateway_plugin", "from gateway import plugin", "from gateway import model, plugin"),
    "no workspace": ("check_finds_nothing_wrong", ', "Acme-Workspace": workspace', ""),
    "major units": ("each_invoice_is_as_expected", MEMBER, ""),
    "a due date only for settle": ("due_dates_agree_with_what_is_overdue", "due_date=due_date,\n            line_items", "line_items"),
    "a due date only for Invoice": ("due_dates_agree_with_what_is_overdue", "due_date=due_date,\n                is_due", "is_due"),
    "a declined payment received": ("movements_agree_with_the_amounts", "TransactionStatus.FAILED", "TransactionStatus.SUCCEEDED"),
    "no payment received": ("movements_agree_with_the_amounts", "TransactionStatus.SUCCEEDED", "TransactionStatus.PENDING"),
    "a payment of the total": ("movements_agree_with_the_amounts", "self._payment(one, native_id)", "replace(self._payment(one, native_id), amount=total)"),
    "a negative credit": ("movements_agree_with_the_amounts", 'note.money("amount")', '-note.money("amount")'),
    "a credit twice": ("movements_agree_with_the_amounts", "for note in notes]", "for note in notes * 2]"),
    "a credit that leaves the amount due": ("movements_agree_with_the_amounts", 'fields.money("open")', 'total - fields.money("paid")'),
    "a refund beyond the payment": ("movements_agree_with_the_amounts", MEMBER, f"{MEMBER}    movements = lambda self, one: [plugin.Movement(plugin.MovementKind.REFUNDED, one.total, one.due_date)]\n"),
    "a payment of another invoice": ("each_payment_and_credit_is_found_by_its_own_id", "self._payment(one, native_id)", "self._payment(one, 'inv_3')"),
    "payments without ids": ("each_payment_and_credit_is_found_by_its_own_id", 'payment.id("id")', "None"),
    "a needless call": ("a_look_up_is_one_call_and_the_next_none", LOOK_UP, f"{LOOK_UP}; await get('/invoices?page=1')"),
    "rows without lines": ("a_value_does_not_depend_on_the_selection_or_the_route", '("lines", _line)', '("lines", _line) if raw else ()'),
    "not unsupported": ("what_it_calls_unsupported_is_empty", "Part.KSEF", "Part.DUE_DATE"),
    "404 as a failure": ("a_missing_invoice_is_null", LOOK_UP, "fields = self.read_list(answer)"),
    "unquoted id": ("an_id_stays_one_value_in_the_url", 'self.target("/invoices/{}", native_id)', 'f"/invoices/{native_id}"'),
    "no PDF": ("a_pdf_is_served_if_it_offers_any", MEMBER, f"{MEMBER}    has_pdf = True\n"),
    "one page only": ("the_list_has_each_once_newest_first", IS_LAST, "True"),
    "one page in a sum": ("totals_add_up", IS_LAST, "True"),
    "a narrow listing": ("a_filter_loses_nothing", "return self.by_customer", "return [] if wanted.currency else self.by_customer"),
    "unstored field": ("the_mirror_gives_the_same_answers", MEMBER, f"{MEMBER}    redacted = lambda self, record: self.without(record, 'project')\n"),
    "drafts shown": ("a_customer_sees_what_they_were_sent_and_no_more", SHOWN, "date.min"),
    "only drafts hidden": ("an_unlisted_status_is_unknown_and_hidden", "in SHOWN_TO_CUSTOMER else", '!= "draft" else'),
    "any 401 as not found": ("a_failure_is_not_taken_for_an_empty_account", MEMBER, f"{MEMBER}    is_not_found = lambda self, answer: answer.status > 400\n"),
    "404 as an empty list": ("a_missing_list_is_a_failure", "        envelope = self.read_list(answer)", "        if not (envelope := self.read(answer)): return Page([], True)"),
    "unknown as zero": ("a_damaged_field_gives_no_wrong_amount", 'fields.money("paid")', 'fields.money("paid") or total.zero()'),
    "a trusted event": ("a_webhook_of_any_shape_is_taken_only_as_a_hint", MEMBER, f"{MEMBER}    changed_invoices = lambda self, event: (str(event),)\n"),
    "no signature": ("an_unsigned_webhook_is_refused", MEMBER, f"{MEMBER}    signs_webhooks = True\n    verify_webhook = lambda *_: plugin.Authentic()\n"),
}  # fmt: skip


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_kit_fails_an_adapter_with_a_known_mistake(install, acme, tmp_path, mistake):
    name, *change = MISTAKES[mistake]
    install("from msgspec.structs import replace\n" + acme_with(change))
    test, source = getattr(ProviderTests(), f"test_{name}"), acme | {"webhook_secret": "made-up"}
    parameters = inspect.signature(test).parameters
    with ExitStack() as stack:
        cache = {"ttl_seconds": 0} if "uncached" in parameters else {}
        client = stack.enter_context(serving(source, cache=cache))
        fixtures = {
            "gateway": client,
            "uncached": client,
            "source": source,
            "tmp_path": tmp_path,
            "invoices": INVOICES,
            "sample": INVOICES[1],
            "status": 401,
            "body": b"{}",
            "code": "PROVIDER_AUTH_FAILED",
        }
        with pytest.raises(AssertionError):
            test(**{parameter: fixtures[parameter] for parameter in parameters})


def test_the_kit_fails_a_payment_on_another_day_than_expected(install, acme):
    install(acme_with(('paid_at=payment.instant("paid_at")', "paid_on=date(2026, 3, 10)")))
    with serving(acme) as client, pytest.raises(AssertionError, match="inv_4"):
        ProviderTests().test_movements_agree_with_the_amounts(client, DESCRIBED)


@pytest.mark.parametrize(
    "line", ['due_date = fields.calendar_date("due_on")', 'note.currency("currency")']
)
def test_the_kit_shows_the_message_of_an_exception(install, acme, line):
    install(acme_with((line, f"{line}; raise ValueError('no such ledger')")))
    with serving(acme) as client, pytest.raises(AssertionError, match=r"\.py:\d+: 'no such ledger"):
        ProviderTests().test_movements_agree_with_the_amounts(client, INVOICES)


def test_every_kit_test_has_a_mistake_that_fails_it():
    tests = {name.removeprefix("test_") for name in vars(ProviderTests) if name.startswith("test_")}
    assert {name for name, *_ in MISTAKES.values()} == tests


@pytest.mark.parametrize("settings", [{}, {"base_url": "https://127.0.0.1:1"}])
def test_the_kit_refuses_a_source_that_is_no_local_mock_server(settings):
    with pytest.raises(ValueError, match="a mock server on this machine"), serving(settings):
        pass
