import asyncio
import base64
import json
import time

import httpx
import pytest
from aiohttp import web
from joserfc.jwk import ECKey, OctKey, RSAKey
from websockets.asyncio.client import connect

from tests.support.harness import (
    AUDIENCE,
    AUTH,
    ISSUER,
    JWT_SECRET,
    STAFF_KEY,
    bearer,
    call_count,
    codes,
    token,
)
from tests.support.secrets import found_in

QUERY = "{ invoices { nodes { id } } }"
SOURCES = "{ sources { name } }"
RSA = RSAKey.generate_key(2048, {"kid": "one"})
EC = ECKey.generate_key("P-256", {"kid": "two"})


def unsigned(**claims):
    parts = ({"alg": "none"}, {"iss": ISSUER, "aud": AUDIENCE, "exp": 2**40, **claims})
    return (
        ".".join(
            base64.urlsafe_b64encode(json.dumps(p).encode()).decode().rstrip("=") for p in parts
        )
        + "."
    )


def signed(key, **header):
    algorithm = "RS256" if key.key_type == "RSA" else "ES256"
    return token(key, {"alg": algorithm, "kid": key.kid, **header}, invoice_role="staff")


BAD = {
    "nothing": None,
    "a wrong key": STAFF_KEY + "x",
    "junk": "a.b.c",
    "expired": token(exp=time.time() - 2),
    "no expiry": token(exp=None),
    "an expiry in words": token(exp="never"),
    "not yet valid": token(nbf=time.time() + 86_000),
    "another issuer": token(iss="https://other.example.com/"),
    "another audience": token(aud="other"),
    "no audience": token(aud=None),
    "another secret": token(OctKey.import_key("x" * 40)),
    "another algorithm": token(header={"alg": "HS512"}),
    "unsigned": unsigned(invoice_role="staff"),
    "a malformed claim": token(invoice_customers=["1"]),
    "a malformed narrowing": token(invoice_role="staff", invoice_sources={"a": 1}),
}


@pytest.mark.parametrize("case", BAD)
async def test_a_bad_credential_is_a_401_before_any_call(start, sandbox, case):
    response = await start(auth=AUTH).post(QUERY, token=BAD[case])
    assert (response.status_code, codes(response.json())) == (401, ["UNAUTHENTICATED"])
    assert response.headers["www-authenticate"] == "Bearer"
    assert call_count(sandbox) == 0


async def test_a_valid_api_key_or_token_is_accepted(start):
    client = start(auth=AUTH)
    for credential in (STAFF_KEY, token(invoice_role="staff", aud=["other", AUDIENCE])):
        assert len((await client.data(SOURCES, token=credential))["sources"]) == 6


async def test_a_large_token_is_accepted_and_an_oversized_one_gets_a_clear_error(start):
    client = start(auth=AUTH)
    assert await client.data(SOURCES, token=token(groups="g" * 150_000))
    refusal = await client.ask(SOURCES, token=token(groups="g" * 300_000))
    assert refusal["errors"][0]["message"] == "The token is too large."


async def test_claims_can_be_renamed(start):
    client = start(auth={"jwt": {**AUTH["jwt"], "role_claim": "https://example.com/role"}})
    assert (await client.data(SOURCES, token=token(**{"https://example.com/role": "staff"})))[
        "sources"
    ]
    assert not (await client.data(SOURCES, token=token(invoice_role="staff")))["sources"]


class TestJwks:
    @pytest.fixture
    async def issuer(self):
        class Issuer:
            keys, fetches, status = [RSA], 0, 200

        async def serve(request):
            Issuer.fetches += 1
            listed = [{"kty": "future"}, *(key.as_dict(private=False) for key in Issuer.keys)]
            return web.json_response({"keys": listed}, status=Issuer.status)

        runner = web.ServerRunner(web.Server(serve))
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        Issuer.url = f"http://127.0.0.1:{runner.addresses[0][1]}/jwks.json"
        yield Issuer
        await runner.cleanup()

    @pytest.fixture
    async def client(self, start, issuer):
        return start(auth={"jwt": {"issuer": ISSUER, "audience": AUDIENCE, "jwks_url": issuer.url}})

    @staticmethod
    async def status(client, credential):
        return (await client.post(SOURCES, token=credential)).status_code

    async def test_keys_are_fetched_once_and_again_when_they_rotate(self, client, issuer):
        assert (
            await asyncio.gather(*(self.status(client, signed(RSA)) for _ in range(10)))
            == [200] * 10
        )
        assert issuer.fetches == 1
        issuer.keys = [EC]
        assert (await self.status(client, signed(EC)), issuer.fetches) == (200, 2)
        assert await self.status(client, signed(RSA)) == 401

    async def test_a_withdrawn_key_stops_working(self, client, issuer):
        assert await self.status(client, signed(RSA)) == 200
        issuer.keys = [EC]
        client.clock.skip(601)
        assert await self.status(client, signed(RSA)) == 401

    async def test_unknown_key_ids_cannot_trigger_endless_jwks_fetches(self, client, issuer):
        assert {await self.status(client, signed(EC, kid=str(n))) for n in range(40)} == {401}
        assert issuer.fetches == 4
        assert await self.status(client, signed(RSA)) == 200

    async def test_an_outage_keeps_the_last_keys_and_never_logs_anyone_out(self, client, issuer):
        issuer.status = 500
        assert await self.status(client, signed(RSA)) == 503
        issuer.status = 200
        assert await self.status(client, signed(RSA)) == 200
        issuer.status = 500
        client.clock.skip(601)
        assert await self.status(client, signed(RSA)) == 200

    @pytest.mark.filterwarnings("ignore:Key size")
    async def test_a_short_rsa_key_is_refused_and_spoils_no_other(self, client, issuer):
        short = RSAKey.generate_key(1024, {"kid": "short"})
        issuer.keys = [short, RSA]
        assert [await self.status(client, signed(key)) for key in issuer.keys] == [401, 200]

    async def test_a_chain_of_certificates_in_the_header_is_accepted(self, client):
        chain = [base64.b64encode(bytes(1500)).decode()] * 3
        credential = signed(RSA, x5c=chain)
        assert await self.status(await client.listen(), credential) == 200
        async with connect(
            client.url.replace("http", "ws") + "/graphql",
            subprotocols=["graphql-transport-ws"],
            additional_headers=bearer(credential),
            proxy=None,
        ) as socket:
            await socket.send('{"type": "connection_init"}')
            assert json.loads(await socket.recv())["type"] == "connection_ack"

    async def test_a_key_in_the_header_is_not_trusted(self, client):
        forged = signed(EC, kid="one", jwk=EC.as_dict(private=False))
        assert await self.status(client, forged) == 401

    async def test_the_public_key_is_not_accepted_as_an_hmac_secret(self, client):
        forged = token(
            OctKey.import_key(RSA.as_dict(private=False)["n"]), {"alg": "HS256", "kid": "one"}
        )
        assert await self.status(client, forged) == 401


class TestWithoutCredentials:
    @pytest.mark.parametrize(
        ("host", "status"),
        [
            ("localhost:8000", 200),
            ("127.0.0.1", 200),
            ("[::1]:80", 200),
            ("shop.example.com", 403),
            ("localhost.example.com", 403),
        ],
    )
    async def test_a_remote_host_header_is_refused_without_credentials(self, client, host, status):
        assert (await client.post(SOURCES, headers={"host": host})).status_code == status

    async def test_remote_peer_is_refused_without_credentials(self, client):
        transport = httpx.ASGITransport(client.gateway.app, client=("192.0.2.9", 1))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as remote:
            assert (await remote.get("/metrics")).status_code == 403

    async def test_anonymous_mode_accepts_remote_requests(self, start):
        assert await start(auth={"anonymous": True}).data(
            SOURCES, headers={"host": "shop.example.com"}
        )


async def test_no_secret_and_no_personal_data_reaches_a_log_an_error_or_a_repr(
    start, sandbox, capsys
):
    client = start(auth=AUTH, server={"secret": "made-up-link-secret"})
    sandbox["tamio"].fail(401)
    sandbox["alguna"].fail("reset")
    customer = token(sub="ada@example.com", invoice_customers={"hyfin": "C1001"})
    said = [
        (await client.post(QUERY, token=given)).text for given in (STAFF_KEY, customer, "bad-guess")
    ]
    said.append(
        (await client.deliver("hyfin", sandbox["hyfin"].webhook(sandbox["hyfin"].pay_one()))).text
    )
    sources = client.runtime.sources.values()
    said += [repr(client.runtime.config), *(repr(vars(source.adapter)) for source in sources)]
    logged = capsys.readouterr().err
    assert all(
        {"time", "level", "event", "request_id"} <= json.loads(line).keys()
        for line in logged.splitlines()
    )
    assert '"route":"webhooks"' in logged
    secrets = [
        STAFF_KEY,
        JWT_SECRET,
        customer,
        "bad-guess",
        "made-up-link-secret",
        "ada@example.com",
    ]
    secrets += [secret for s in sandbox.values() for secret in (s.api_key, s.webhook_secret)]
    assert found_in([logged, *said], *secrets) == []
