"""Sources and the JWKS are reached through a real proxy, and on nginx with a private CA."""

import json
import ssl

import pytest
from aiohttp import web
from joserfc.jwk import ECKey

from tests.support.harness import AUDIENCE, ISSUER, codes, first, token
from tests.support.network import PrivateCa, http_server, nginx, refusing_port, tinyproxy
from tests.support.secrets import found_in

PASSWORD = "made-up.password"


@pytest.fixture
def ca(tmp_path):
    return PrivateCa(tmp_path)


@pytest.fixture
def secure_url(sandbox, tmp_path, ca):
    tamio = sandbox["tamio"]
    with nginx(tmp_path, f"location / {{ proxy_pass {tamio.origin}; }}", ca.issue()) as origin:
        yield origin + tamio.base_path


@pytest.fixture
def read(start, sandbox, capsys):
    """Gives "ok", or else the cause that is in the log."""

    async def read(**settings):
        client = start("tamio", each=settings)
        invoice, errors = await client.try_invoice("tamio", first(sandbox["tamio"]).id, "id")
        logged = capsys.readouterr().err
        assert not found_in([logged, errors, repr(client.runtime.config)], PASSWORD)
        if invoice:
            return "ok"
        assert errors[0]["message"] == "Source 'tamio' could not be reached."
        (cause,) = {json.loads(line).get("cause") for line in logged.splitlines()} - {None}
        return cause

    return read


async def test_ca_file_adds_an_authority_for_its_source_alone(read, secure_url, ca):
    assert await read(base_url=secure_url, ca_file=ca.file) == "ok"
    cause = await read(base_url=secure_url)
    assert ("certificate is not trusted" in cause, "ca_file" in cause) == (True, True)


async def test_ca_file_keeps_the_usual_authorities(read, secure_url, ca, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(ca.file))
    (tmp_path / "other").mkdir()
    assert await read(base_url=secure_url, ca_file=PrivateCa(tmp_path / "other").file) == "ok"


async def test_ca_file_is_read_as_der_and_in_any_usual_text_encoding(read, secure_url, ca):
    pem = ca.file.read_text()
    for saved in (
        ssl.PEM_cert_to_DER_cert(pem),
        f"# Société\n{pem}".replace("\n", "\r\n").encode("utf-8-sig"),
        pem.encode("utf-16"),
    ):
        ca.file.write_bytes(saved)
        assert await read(base_url=secure_url, ca_file=ca.file) == "ok"


async def test_a_trusted_certificate_must_still_name_the_host(read, secure_url, ca):
    cause = await read(base_url=secure_url.replace("127.0.0.1", "localhost"), ca_file=ca.file)
    assert "certificate is not valid (Hostname mismatch" in cause


async def test_https_to_a_plain_port_is_logged_as_a_failed_handshake(read, sandbox):
    assert "TLS handshake" in await read(base_url=sandbox["tamio"].origin.replace("http", "https"))


@pytest.mark.parametrize("is_secure", [False, True])
async def test_calls_go_through_the_proxy_which_alone_gets_its_password(
    read, sandbox, secure_url, ca, tmp_path, is_secure
):
    url = secure_url if is_secure else sandbox["tamio"].settings()["base_url"]
    with tinyproxy(tmp_path, f"BasicAuth ada {PASSWORD}") as proxy:
        login = f"http://ada:{PASSWORD.replace('.', '%2E')}@{proxy.address}"
        assert await read(base_url=url, ca_file=ca.file, proxy=login) == "ok"
        ((method, target),) = proxy.requests
        assert (method, url.split("/")[2] in target) == ("CONNECT" if is_secure else "GET", True)
        assert "Proxy-Authorization" not in sandbox["tamio"].calls[0].headers
        cause = await read(base_url=url, ca_file=ca.file, proxy=proxy.url)
    assert cause == "the proxy answered HTTP 407; check its user name and password"


async def test_a_tunnel_still_checks_the_certificate(read, secure_url, tmp_path):
    with tinyproxy(tmp_path) as proxy:
        assert (await read(base_url=secure_url, proxy=proxy.url)).startswith("its certificate")


async def test_a_refused_tunnel_is_logged_with_the_proxys_status(read, secure_url, tmp_path):
    with tinyproxy(tmp_path, "ConnectPort 443") as proxy:
        assert await read(base_url=secure_url, proxy=proxy.url) == "the proxy answered HTTP 403"


async def test_an_unreachable_proxy_is_logged_and_never_bypassed(read, sandbox):
    with refusing_port() as port:
        cause = await read(proxy=f"http://ada:{PASSWORD}@127.0.0.1:{port}")
    assert cause == "the proxy cannot be reached: the connection was refused"
    assert not sandbox["tamio"].calls


async def test_proxy_environment_variables_are_ignored(read, monkeypatch):
    with refusing_port() as port:
        for name in ("HTTP_PROXY", "http_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{port}")
        assert await read() == "ok"


async def test_the_jwks_is_fetched_through_its_proxy_and_ca(start, ca, tmp_path):
    key, query = ECKey.generate_key("P-256"), "{ sources { name } }"
    staff = token(key, {"alg": "ES256"}, invoice_role="staff")

    async def keys(request):
        return web.json_response({"keys": [key.as_dict(private=False)]})

    async with http_server(keys) as plain:
        to_keys = f"location / {{ proxy_pass {plain}; }}"
        with nginx(tmp_path, to_keys, ca.issue()) as url, tinyproxy(tmp_path) as proxy:
            jwt = {"issuer": ISSUER, "audience": AUDIENCE, "jwks_url": url, "proxy": proxy.url}
            assert await start(auth={"jwt": jwt | {"ca_file": ca.file}}).data(query, token=staff)
            assert proxy.requests == [("CONNECT", url.removeprefix("https://"))]
            untrusting = start(auth={"jwt": jwt})
            assert codes(await untrusting.ask(query, token=staff)) == ["AUTH_UNAVAILABLE"]
