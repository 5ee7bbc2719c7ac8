"""Each field of each answer is dropped, nulled and retyped, or has its bytes damaged."""

import copy
import random
import re
from decimal import Decimal

import pytest
from aiohttp import web

from gateway.sandbox.wire import json_response, to_json
from tests.support.harness import PROVIDERS, codes, exact, first
from tests.support.selections import VARIES_WITH_TIME, every_field, leaves

# `formatted` only restates `amount` and `currency`, and takes long.
SELECTION = every_field(without=("raw", "source", *VARIES_WITH_TIME)).replace(" formatted", "")
BAD_BYTES = [b"\xff", b"\xf0\x9f", b"\x00", b"\x1b", rb"\ud83d", rb"\ude00"]
DROP = object()
OTHER_TYPES = ["text", 7, Decimal("1.5"), True, [], [1], {}, {"a": 1}]
# Here null is a documented answer of its own: the transaction has not settled.
MEANINGFUL = {(("transaction", "paid_at"), None)}
# Absent or null, these have a default, which makes the damaged answer another valid one.
DEFAULTED = {"transaction_type"}
OPTIONAL = {("payments",)}


def paths(value):
    return sorted(
        {path[:end] for path, _ in leaves(value) for end in range(1, len(path) + 1)}, key=str
    )


def at(value, path):
    for key in path:
        value = value[key]
    return value


def damaged(answer, path, replacement):
    answer = copy.deepcopy(answer)
    if replacement is DROP:
        del at(answer, path[:-1])[path[-1]]
    else:
        at(answer, path[:-1])[path[-1]] = replacement
    return answer


def damages(answer, chance):
    for path in paths(answer):
        old = at(answer, path)
        is_number = isinstance(old, int | Decimal) and not isinstance(old, bool)
        # A number for a number is no retyping, and for a decimal string it is another amount.
        others = [v for v in OTHER_TYPES if type(v) is not type(old)]
        if is_number or str(old).replace(".", "").isdecimal():
            others = [v for v in others if isinstance(v, bool) or not isinstance(v, int | Decimal)]
        if isinstance(path[-1], str) and path[-1] not in DEFAULTED:
            if path not in OPTIONAL:
                yield path, DROP
            if (path, None) not in MEANINGFUL:
                yield path, None
        if old is not None and path[-1] not in DEFAULTED:
            yield path, chance.choice(others)


def amounts(invoice):
    """Movements go by their ids, since one that loses its date also loses its place."""
    invoice = invoice | {"movements": {one["id"]: one for one in invoice.get("movements") or ()}}
    return {path: value for path, value in leaves(invoice) if path[-1] in ("amount", "currency")}


def wrong_amounts(invoice, true_amounts):
    found = amounts(invoice or {"": None}).items()
    return [where for where, value in found if value not in (true_amounts.get(where, value), None)]


def has_warning(invoice):
    return any(path[-1] == "code" and "warnings" in path for path, _ in leaves(invoice))


class Provider:
    """One invoice's answers, recorded so that each can be served again with damage."""

    def __init__(self, client, simulator):
        self.client, self.simulator, self.answers, self.served = client, simulator, {}, {}
        is_refunded = simulator.name != "aitronos"
        self.bill = first(simulator, lambda b: b.is_paid and (b.refunds or not is_refunded))
        del self.bill.lines[1:]
        self.bill.payments[0].amount = self.bill.total
        simulator.intercept = self.intercept

    async def intercept(self, request):
        if request.path not in self.answers:
            self.answers[request.path] = exact(self.simulator.respond(request).body)
        return self.served.pop(request.path, None) or json_response(self.answers[request.path])

    async def read(self, url=None, response=None):
        self.served = {url: response}
        return await self.client.try_invoice(self.simulator.name, self.bill.id, SELECTION)


@pytest.fixture(params=PROVIDERS)
async def provider(request, start, sandbox):
    return Provider(start(request.param, cache={"ttl_seconds": 0}), sandbox[request.param])


async def test_damage_never_gives_a_wrong_amount_or_an_internal_error(provider):
    chance = random.Random(provider.simulator.name)
    (sound, _), tried = await provider.read(), 0
    true_amounts = amounts(sound)
    for url, answer in list(provider.answers.items()):
        for path, replacement in damages(answer, chance):
            invoice, errors = await provider.read(
                url, json_response(damaged(answer, path, replacement))
            )
            case, tried = (url, path, replacement, errors), tried + 1
            assert set(codes(errors)) <= {"PROVIDER_BAD_RESPONSE"}, case
            assert invoice == sound or wrong_amounts(invoice, true_amounts) == [], case
            # What is retyped and changes the answer is reported, unless it reads as text.
            if not errors and replacement not in (DROP, None, "text", 7) and invoice != sound:
                assert has_warning(invoice) or path[-1] in ("parcels", "consents", "metadata"), case
    assert tried > 80


def encoded(body, chance):
    """In any encoding that can carry it."""
    text = body.decode(errors="surrogateescape")
    charset = chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "windows-1250"])
    try:
        body = text.encode(charset, "surrogateescape" if "utf-8" in charset else "strict")
    except UnicodeEncodeError:
        charset = "utf-8"
    return web.Response(body=body, headers={"Content-Type": f"application/json; charset={charset}"})


async def test_a_damaged_byte_in_any_encoding_changes_nothing_unreported(provider):
    chance = random.Random(provider.simulator.name)
    (sound, _), read = await provider.read(), 0
    true_amounts = amounts(sound)
    true_texts = {value for _, value in leaves(sound) if isinstance(value, str)}
    for url, answer in list(provider.answers.items()):
        body = to_json(answer)
        assert await provider.read(url, encoded(body, chance)) == (sound, [])
        tokens = list(re.finditer(rb'(?<=[{,:]")[^"]+|(?<=":)[-.\w]+', body))
        for token in chance.sample(tokens, min(len(tokens), max(45, 70 // len(provider.answers)))):
            start = chance.randrange(*token.span())
            while body[start] >= 0x80:
                start -= 1
            changed = body[:start] + chance.choice(BAD_BYTES) + body[start + 1 :]
            invoice, errors = await provider.read(url, encoded(changed, chance))
            case, read = (
                (url, changed[max(start - 30, 0) : start + 30], errors),
                read + (not errors),
            )
            assert set(codes(errors)) <= {"PROVIDER_BAD_RESPONSE"}, case
            assert all(
                "without a readable" in e["message"] or "expected" in e["message"] for e in errors
            ), case
            assert wrong_amounts(invoice, true_amounts) == [], case
            ids = {value for path, value in leaves(invoice or {"": None}) if path[-1] == "nativeId"}
            assert ids - {None} <= true_texts, case
            assert errors or invoice == sound or has_warning(invoice), case
    assert read > 50
