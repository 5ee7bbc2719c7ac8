"""The manual's recipes, each with tokens in the shape that its service documents."""

import json
import re
import tomllib

import pytest

from tests.support.harness import first
from tests.support.logins import manual_blocks


def auth0(email, is_verified, roles):
    return {
        "sub": "auth0|1",
        "aud": ["https://example.com/billing", "https://your-tenant.auth0.com/userinfo"],
        "azp": "web",
        "scope": "openid profile email",
        "https://example.com/email": email,
        "https://example.com/email_verified": is_verified,
        "https://example.com/roles": roles,
    }


def keycloak(email, is_verified, roles):
    return {
        "aud": ["invoices", "account"],
        "typ": "Bearer",
        "azp": "web",
        "realm_access": {"roles": ["offline_access", *roles]},
        "resource_access": {"account": {"roles": ["manage-account"]}},
        "email": email,
        "email_verified": is_verified,
    }


def cognito(email, is_verified, roles):
    return {
        "aud": "your-ios-client-id",
        "token_use": "id",
        "cognito:username": "1",
        "cognito:groups": roles or None,
        "email": email,
        "email_verified": json.dumps(is_verified),
    }


def entra(email, is_verified, roles):
    return {
        "aud": "your-api-client-id",
        "ver": "2.0",
        "tid": "your-tenant-id",
        "scp": "Invoices.Read",
        "roles": roles or None,
        "email": email,
        "xms_edov": is_verified,
    }


def firebase(email, is_verified, roles):
    return {
        "aud": "your-project-id",
        "user_id": "1",
        "role": roles[0] if roles else None,
        "email": email,
        "email_verified": is_verified,
        "firebase": {"identities": {"email": [email]}, "sign_in_provider": "password"},
    }


def supabase(email, is_verified, roles):
    """Someone who has not confirmed an address can only be signed in anonymously."""
    return {
        "aud": "authenticated",
        "role": "authenticated",
        "email": email if is_verified else "",
        "is_anonymous": not is_verified,
        "app_metadata": {"provider": "email"} | ({"role": roles[0]} if roles else {}),
        "user_metadata": {"role": "staff", "email": email, "email_verified": True},
    }


SHAPES = {
    "Auth0": auth0,
    "Keycloak": keycloak,
    "Amazon Cognito": cognito,
    "Microsoft Entra ID": entra,
    "Firebase": firebase,
    "Supabase": supabase,
}


def recipe(heading, *issuers):
    """Its `[auth]`, with each service's host changed to that of an issuer on loopback."""
    (text,) = manual_blocks("toml", heading)
    auth = tomllib.loads(text)["auth"]
    for settings, issuer in zip(auth.get("issuers") or [auth["jwt"]], issuers, strict=True):
        for key in settings.keys() & {"issuer", "jwks_url"}:
            settings[key] = re.sub(r"^https://[^/]+", issuer.origin, settings[key])
        issuer.name = settings["issuer"]
    return auth


async def customers_seen(client, sandbox, credential):
    keys = await client.all_keys(token=credential)
    return {sandbox[name].bills[id_].customer for name, id_ in keys}


@pytest.mark.parametrize("service", SHAPES)
async def test_a_recipe_tells_staff_a_customer_and_a_stranger_apart(
    start, sandbox, issuer, mirror, service
):
    client = start("tamio", auth=recipe(service, issuer), mirror=mirror)
    await client.sync()
    person, shape = first(sandbox["tamio"]).customer, SHAPES[service]

    async def seen(*facts):
        return await customers_seen(client, sandbox, issuer.token(**shape(person.email, *facts)))

    assert await seen(True, []) == {person}
    assert await seen(False, []) == set()
    assert await seen(True, ["staff"]) == {b.customer for b in sandbox["tamio"].bills.values()}


async def test_the_cognito_recipe_accepts_an_access_token(start, sandbox, issuer, mirror):
    settings = recipe("Amazon Cognito", issuer)["jwt"] | {"audience_claim": "client_id"}
    client, person = (
        start("tamio", auth={"jwt": settings}, mirror=mirror),
        first(sandbox["tamio"]).customer,
    )
    claims = {"aud": None, "client_id": "your-web-client-id", "token_use": "access"}
    credential = issuer.token(**claims, invoice_customers=json.dumps({"tamio": person.id}))
    assert await customers_seen(client, sandbox, credential) == {person}


async def test_the_several_logins_recipe_gives_each_issuers_token_its_role(
    start, sandbox, issuer, other_issuer, mirror
):
    client = start("tamio", auth=recipe("Several logins", issuer, other_issuer), mirror=mirror)
    await client.sync()
    email = {"email": first(sandbox["tamio"]).customer.email, "email_verified": True}
    credentials = [
        issuer.token(groups=["support"]),
        issuer.token(**email),
        other_issuer.token(aud="ios", invoice_role="staff", **email),
    ]
    roles = [(await client.data("{ me { role } }", token=one))["me"]["role"] for one in credentials]
    assert roles == ["STAFF", "NONE", "CUSTOMER"]
