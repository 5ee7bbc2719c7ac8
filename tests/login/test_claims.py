"""How a token's claims are read, and what `me` and the log say of one that grants nothing."""

import json

import pytest

from tests.support.harness import AUTH, STAFF_KEY, first, token
from tests.support.secrets import found_in

ME = "{ me { role hint } sources { name } }"
STAFF = {"staff_roles": ["staff"]}


@pytest.fixture
def ask(start):
    async def ask(settings, claims):
        client = start("tamio", "alguna", auth={"jwt": AUTH["jwt"] | settings})
        data = await client.data(ME, token=token(**claims))
        return data["me"]["role"], data["me"]["hint"], [one["name"] for one in data["sources"]]

    return ask


@pytest.mark.parametrize(
    ("settings", "claims", "is_staff"),
    [
        ({}, {"invoice_role": "staff"}, True),
        (STAFF, {"invoice_role": ["user", "staff"]}, True),
        (STAFF, {"invoice_role": "openid staff email"}, True),
        (STAFF, {"invoice_role": "staffer"}, False),
        (STAFF, {"invoice_role": "Staff"}, False),
        (STAFF, {"invoice_role": ["former staff"]}, False),
        (STAFF, {"invoice_role": {"staff": False}}, False),
        (STAFF, {"invoice_role": {"staff": {"2749": "acme.example.com"}}}, True),
        (STAFF, {"invoice_role": [{"user": {"2749": "a.example"}}, {"staff": True}]}, True),
        (STAFF, {"invoice_role": {"user": {"staff": "acme.example.com"}}}, False),
        (STAFF, {"invoice_role": {"staff": "false"}}, False),
        (STAFF, {"invoice_role": [["staff"], None, 1]}, False),
        ({"staff_roles": ["Head office", "admin"]}, {"invoice_role": "Head office"}, True),
        ({"staff_roles": ["admin"]}, {"invoice_role": "staff"}, False),
        ({"role_claim": "realm.roles"}, {"realm": {"roles": ["staff"]}}, True),
        ({"role_claim": "realm.roles"}, {"realm": ["roles"]}, False),
        ({"role_claim": "a.b"}, {"a.b": "user", "a": {"b": "staff"}}, False),
        ({"role_claim": "apps.my.app.roles"}, {"apps": {"my.app": {"roles": ["staff"]}}}, True),
        (
            {"role_claim": "https://a.example/c.role"},
            {"https://a.example/c": {"role": "staff"}},
            True,
        ),
        ({"grants": ["customer"]}, {"invoice_role": "staff"}, False),
    ],
    ids=str,
)
async def test_the_role_claim_and_staff_roles_decide_who_is_staff(ask, settings, claims, is_staff):
    role, _, sources = await ask(settings, claims)
    assert (role, sources) == (("STAFF", ["tamio", "alguna"]) if is_staff else ("NONE", []))


@pytest.mark.parametrize("roles", ["former staff", ["staff"], {"staff": {"2749": "a.example"}}])
async def test_without_staff_roles_only_the_role_named_staff_grants_staff(ask, roles):
    role, hint, _ = await ask({}, {"invoice_role": roles})
    assert (role, "needs `staff_roles` set" in hint) == ("NONE", True)


@pytest.mark.parametrize("write", [dict, json.dumps])
async def test_customer_ids_may_be_nested_and_may_be_json_text(start, sandbox, write):
    client = start("tamio", auth={"jwt": AUTH["jwt"] | {"customers_claim": "app.customers"}})
    mine = first(sandbox["tamio"]).customer.id
    credential = token(app={"customers": write({"tamio": [mine]})})
    keys = await client.all_keys(token=credential)
    assert {sandbox["tamio"].bills[id_].customer.id for _, id_ in keys} == {mine}


@pytest.mark.parametrize("text", ["", "{", "[1]", '"1"', "null", '{"tamio": {}}', "[" * 5000])
async def test_a_customers_claim_that_maps_no_sources_to_ids_is_refused(start, text):
    response = await start(auth=AUTH).post(ME, token=token(invoice_customers=text))
    assert (response.status_code, "`invoice_customers`" in response.text) == (401, True)


async def test_a_nested_claim_narrows_the_sources(ask):
    claims = {"invoice_role": "staff", "app": {"sources": ["alguna"]}}
    assert await ask({"sources_claim": "app.sources"}, claims) == ("STAFF", None, ["alguna"])


async def test_a_role_that_the_issuer_may_not_grant_leaves_a_customer(ask):
    claims = {"invoice_role": "staff", "invoice_customers": {"tamio": "1"}}
    assert await ask({"grants": ["customer"]}, claims) == ("CUSTOMER", None, ["tamio"])


async def test_a_claim_that_is_not_read_may_hold_anything(ask):
    assert (await ask({}, {"invoice_role": "staff", "score": float("nan")}))[0] == "STAFF"


@pytest.mark.parametrize(
    ("settings", "claims", "status"),
    [
        ({"audience": ["web", "ios"]}, {"aud": "ios"}, 200),
        ({"audience": ["web", "ios"]}, {"aud": ["other", "web"]}, 200),
        ({"audience": ["web", "ios"]}, {"aud": "web ios"}, 401),
        ({"audience": "web"}, {"aud": "we"}, 401),
        ({"audience": "web"}, {"aud": {"web": 1}}, 401),
        ({"audience": 7}, {"aud": "7"}, 200),
        ({"audience_claim": "client_id"}, {"aud": None, "client_id": "invoices"}, 200),
        ({"audience_claim": "client_id"}, {"aud": "other", "client_id": "invoices"}, 200),
        ({"audience_claim": "client_id"}, {"client_id": "other"}, 401),
        ({"audience_claim": "client_id"}, {}, 401),
        ({"audience_claim": "app.id"}, {"app": {"id": "invoices"}}, 200),
    ],
    ids=str,
)
async def test_a_token_is_accepted_only_for_a_configured_audience(start, settings, claims, status):
    client = start("tamio", auth={"jwt": AUTH["jwt"] | settings})
    assert (await client.post(ME, token=token(**claims))).status_code == status


@pytest.mark.parametrize(
    ("settings", "claims", "words"),
    [
        (
            {},
            {},
            "no `invoice_role` claim. It has no `invoice_customers` claim. `match_email` is off",
        ),
        ({}, {"invoice_role": "admin"}, "`invoice_role` holds none of the `staff_roles`"),
        ({}, {"invoice_customers": {"shop": "1"}}, "no id under the name of a configured source"),
        ({}, {"invoice_customers": {"tamio": ""}}, "no id under the name of a configured source"),
        ({}, {"invoice_role": "staff", "invoice_sources": "shop"}, "names no configured source"),
        ({}, {"invoice_customers": {"tamio": 1}, "invoice_sources": "alguna"}, "leaves out every"),
        ({"grants": ["customer"]}, {"invoice_role": "staff"}, "`grants` leave out staff"),
        ({"grants": ["staff"]}, {"invoice_customers": {"tamio": 1}}, "leave out customers"),
    ],
    ids=str,
)
async def test_the_hint_says_why_a_token_grants_nothing(ask, settings, claims, words):
    role, hint, sources = await ask(settings, claims)
    assert (role, sources) == ("NONE", [])
    assert words in hint


async def test_an_api_key_reports_its_role_in_me(start):
    keys = [*AUTH["keys"], {"name": "idle", "key": "made-up-idle-key", "sources": []}]
    client = start(auth={"keys": keys})
    assert (await client.data(ME, token=STAFF_KEY))["me"] == {"role": "STAFF", "hint": None}
    assert (await client.data(ME, token="made-up-idle-key"))["me"]["role"] == "NONE"


async def test_the_log_has_the_hint_once_and_no_personal_data(start, capsys):
    client = start(auth=AUTH)
    for name in ("ada-1", "ada-2"):
        claims = {
            "sub": name,
            "email": name,
            "invoice_role": name,
            "invoice_customers": {name: name},
        }
        hint = (await client.data(ME, token=token(**claims)))["me"]["hint"]
    logged = capsys.readouterr().err
    assert [line["hint"] for line in map(json.loads, logged.splitlines()) if "hint" in line] == [
        hint
    ]
    assert not found_in(logged, "ada-")
