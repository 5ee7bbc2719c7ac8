"""The simulator against Stripe's own library, which is only read here and makes no call."""

import inspect
import typing
from decimal import Decimal

import httpx
import pytest
import stripe as library

from gateway.providers.stripe import events
from gateway.sandbox.ledger import Line
from gateway.sandbox.stripe.objects import Terms
from tests.support.harness import first

library.enable_telemetry = False
library.api_base = "http://127.0.0.1:9"

MODELS = {
    "list": library.ListObject,
    "invoice": library.Invoice,
    "line_item": library.InvoiceLineItem,
    "invoice_payment": library.InvoicePayment,
    "credit_note": library.CreditNote,
    "refund": library.Refund,
    "dispute": library.Dispute,
    "charge": library.Charge,
    "customer": library.Customer,
    "tax_rate": library.TaxRate,
    "event": library.Event,
}
# Stripe sends these with an invoice's lines, but its library does not declare them.
UNDECLARED = {"ListObject.object", "ListObject.total_count"}


def unknown_fields(value, model, models_met):
    if isinstance(value, list):
        return {name for item in value for name in unknown_fields(item, model, models_met)}
    if not (isinstance(value, dict) and value):
        return set()
    model = MODELS[value["object"]] if isinstance(value.get("object"), str) else model
    models_met.add(model)
    found = {f"{model.__name__}.{key}" for key in value.keys() - inspect.get_annotations(model)}
    for key, item in value.items():
        found |= unknown_fields(item, model._inner_class_types.get(key), models_met)
    return found


async def test_every_simulated_field_exists_in_stripes_library(stripe):
    bill = first(stripe, lambda bill: bill.refunds)
    stripe.terms[bill.id] = Terms(discount=100)
    bill.shipping = Line("Shipping", 1, 500, Decimal(12), Decimal(5))
    stripe.credit(bill, bill.shipping, bill.updated_at)
    stripe.dispute(bill, 100, bill.updated_at)
    headers = {"Authorization": f"Bearer {stripe.api_key}", "Stripe-Version": "2026-03-25.dahlia"}
    found, models_met = set(), set()
    async with httpx.AsyncClient(base_url=stripe.origin, headers=headers, trust_env=False) as http:
        for target in (
            "invoices?limit=100&expand[]=data.customer&expand[]=data.payments",
            "credit_notes",
            "refunds?expand[]=data.charge",
            "disputes?expand[]=data.charge",
            "tax_rates/txr_20000",
            "events?types[]=invoice.updated",
        ):
            answer = (await http.get(f"/v1/{target}")).raise_for_status().json()
            found |= unknown_fields(answer, None, models_met)
    assert found == UNDECLARED
    assert models_met >= set(MODELS.values())


def test_every_type_of_event_that_is_asked_for_exists():
    assert set(events.TYPES) <= set(typing.get_args(inspect.get_annotations(library.Event)["type"]))


async def test_stripes_library_accepts_a_simulated_webhook(stripe):
    bill = first(stripe)
    _, headers, body = stripe.webhook(bill)
    event = library.Webhook.construct_event(
        body, headers["Stripe-Signature"], stripe.webhook_secret
    )
    assert (event.type, event.data.object.id) == ("invoice.paid", bill.id)
    with pytest.raises(library.SignatureVerificationError):
        library.Webhook.construct_event(
            body + b" ", headers["Stripe-Signature"], stripe.webhook_secret
        )
