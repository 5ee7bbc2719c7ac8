"""Every form of response that HTTP allows is read from a raw socket, and broken ones are not."""

import gzip
import zlib
from itertools import pairwise
from random import Random

import pytest

from tests.support.harness import codes, first
from tests.support.network import RawServer
from tests.support.processes import http_client

OK = b"HTTP/1.1 200 OK"
CHUNKED = b"Transfer-Encoding: chunked"


def raw_deflate(data):
    return zlib.compress(data, wbits=-15)


def in_members(data):
    return b"".join(map(gzip.compress, (data[:50], b"", data[50:])))


CODINGS = {
    "none named": ([], bytes),
    "empty": ([b""], bytes),
    "only commas": ([b" , ,"], bytes),
    "identity": ([b"Identity"], bytes),
    "a word that is no coding": ([b"UTF-8"], bytes),
    "gzip": ([b"gzip"], gzip.compress),
    "capitals and white space": ([b"\t GZip \t"], gzip.compress),
    "x-gzip": ([b"x-gzip"], gzip.compress),
    "a list": ([b"identity, gzip,"], gzip.compress),
    "an empty header and then gzip": ([b"", b"gzip"], gzip.compress),
    "several members": ([b"gzip"], in_members),
    "padding": ([b"gzip"], lambda data: gzip.compress(data) + b"\0\0\0\n"),
    "zlib": ([b"deflate"], zlib.compress),
    "raw deflate": ([b"deflate"], raw_deflate),
    "gzip called deflate": ([b"deflate"], gzip.compress),
    "two in a list": ([b"deflate, gzip"], lambda data: gzip.compress(raw_deflate(data))),
    "two headers": ([b"gzip", b"gzip"], lambda data: in_members(gzip.compress(data))),
}
HEADERS = {
    "none": [],
    "9,000 bytes": [b"Content-Security-Policy: " + b"a" * 9_000],
    "100,000 bytes": [b"Set-Cookie: a=" + b"b" * 100_000],
    "a long name": [b"X-" + b"n" * 9_000 + b": 1"],
    "a thousand": [b"X-%d: 1" % number for number in range(1_000)],
    "Latin-1": [b"X-Request-Id: caf\xe9\xff", b"Set-Cookie: \xe9=\xe9"],
    "UTF-8": ["Server: żółw".encode()],
    "empty": [b"X-Empty:", b"Content-Type:"],
    "folded": [b"X-Folded: one\r\n\ttwo"],
    "repeated": [b"Content-Type: application/json", b"Server: a"] * 2,
    "an offer to upgrade": [b"Upgrade: h2", b"Connection: Upgrade"],
}
STARTS = {
    "plain": OK,
    "no reason": b"HTTP/1.1 200",
    "an empty reason": b"HTTP/1.1 200 ",
    "a reason in Latin-1": b"HTTP/1.1 200 Tr\xe8s bien",
    "a long reason": b"HTTP/1.1 200 " + b"O" * 9_000,
    "after 100": b"HTTP/1.1 100 Continue\r\n\r\n" + OK,
    "after 102 and 103": b"HTTP/1.1 102\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK,
    "after an unknown 1xx": b"HTTP/1.1 150 Soon\r\n\r\n" + OK,
}


def head(*lines):
    return b"\r\n".join(lines) + b"\r\n\r\n"


def chunks(body, form=b"%x"):
    parts = (body[at : at + 97] for at in range(0, len(body), 97))
    return b"".join(form % len(part) + b"\r\n" + part + b"\r\n" for part in parts)


# Each gives its headers, the bytes after them, and whether the server then hangs up.
FRAMINGS = {
    "a length": lambda body: ([b"Content-Length: %d" % len(body)], body, False),
    "a padded length": lambda body: ([b"content-length:  00%d " % len(body)], body, False),
    "chunks": lambda body: ([CHUNKED], chunks(body) + b"0\r\n\r\n", False),
    "chunk extensions": lambda body: (
        [b"transfer-encoding: Chunked"],
        chunks(body, b'%04X;a="b c";d') + b"000;last\r\n\r\n",
        False,
    ),
    "trailers": lambda body: (
        [CHUNKED, b"Trailer: Server-Timing"],
        chunks(body) + head(b"0", b"Server-Timing: " + b"t" * 9_000),
        False,
    ),
    "a transfer coding": lambda body: (
        [b"Transfer-Encoding: gzip, chunked"],
        chunks(gzip.compress(body)) + b"0\r\n\r\n",
        False,
    ),
    "closing": lambda body: ([b"Connection: close"], body, True),
    "closing unannounced": lambda body: ([], body, True),
}


def message(body, start="plain", headers="none", coding="none named", framing="a length"):
    names, encode = CODINGS[coding]
    framing_headers, framed, hangs_up = FRAMINGS[framing](encode(body))
    named = [b"Content-Encoding:" + name for name in names]
    whole = head(STARTS[start], *HEADERS[headers], *named, *framing_headers) + framed
    return [whole, None] if hangs_up else [whole]


@pytest.fixture
async def server():
    async with RawServer() as server:
        yield server


@pytest.fixture
async def body(sandbox):
    """Returns a real response body of the simulator's, to be sent again in other forms."""
    alguna = sandbox["alguna"]
    headers = {"Authorization": f"Bearer {alguna.api_key}", "Alguna-Version": "2026-04-01"}
    async with http_client(headers=headers) as http:
        answer = await http.get(f"{alguna.settings()['base_url']}/invoices/{first(alguna).id}")
    return answer.raise_for_status().content


@pytest.fixture
def read(start, sandbox, server):
    """Looks the invoice up. Gives "ok" if its total is the ledger's, or else the error."""
    bill = first(sandbox["alguna"])
    # The test's own limit ends a call that waits for this deadline.
    each = {"base_url": server.origin, "timeout_seconds": 3600}
    limits = {"max_provider_response_bytes": 100_000}
    client = start("alguna", each=each, cache={"ttl_seconds": 0}, limits=limits)

    async def read():
        invoice, errors = await client.try_invoice("alguna", bill.id, "total { minorUnits }")
        if errors:
            return f"{codes(errors)[0]}: {errors[0]['message']}"
        assert invoice == {"total": {"minorUnits": str(bill.total)}}
        return "ok"

    return read


FORMS = {"start": STARTS, "headers": HEADERS, "coding": CODINGS, "framing": FRAMINGS}


@pytest.mark.parametrize("aspect", FORMS)
async def test_each_valid_form_of_response_is_read_in_one_call(server, read, body, aspect):
    for calls, name in enumerate(FORMS[aspect], 1):
        server.answer = lambda name=name: message(body, **{aspect: name})
        assert (name, await read(), server.requests) == (name, "ok", calls)


async def test_any_mix_of_forms_is_read_wherever_the_packets_end(server, read, body):
    dice = Random(1)
    for calls in range(1, 121):
        form = {aspect: dice.choice(list(names)) for aspect, names in FORMS.items()}
        whole, *end = message(body, **form)
        near_the_body = range(max(1, len(whole) - len(body) - 100), len(whole))
        cuts = sorted({0, dice.randrange(len(whole)), *dice.sample(near_the_body, 3), len(whole)})
        pieces = [whole[a:b] for a, b in pairwise(cuts)] + end
        server.answer = pieces.copy
        assert (form, await read(), server.requests) == (form, "ok", calls)


@pytest.mark.parametrize("coding", ["raw deflate", "several members", "two in a list"])
async def test_compressed_data_is_read_when_it_comes_a_byte_at_a_time(server, read, body, coding):
    (name,), encode = CODINGS[coding]
    framed = b"".join(b"1\r\n%c\r\n" % byte for byte in encode(body)) + b"0\r\n\r\n"
    start = head(OK, CHUNKED, b"Content-Encoding: " + name)
    server.answer = lambda: [start + framed[:6], framed[6:12], framed[12:]]
    assert await read() == "ok"


SLOPPY = {
    "bare line feeds": b"HTTP/1.1 200 OK\nContent-Length: %d\n\n%b",
    "a space before the colon": head(OK, b"Content-Length : %d") + b"%b",
    "a control character": head(OK, b"X: a\x01b", b"Content-Length: %d") + b"%b",
    "a line break after the body": head(OK, b"Content-Length: %d") + b"%b\r\n",
    "a padded chunk size": head(OK, CHUNKED) + b"%x \r\n%b\r\n0\r\n\r\n",
}


@pytest.mark.parametrize("case", SLOPPY)
async def test_a_sloppy_but_unambiguous_response_is_read(server, read, body, case):
    server.answer = lambda: [SLOPPY[case] % (len(body), body)]
    assert (await read(), server.requests) == ("ok", 1)


@pytest.mark.parametrize("location", [b"http://127.0.0.1:port/", b"https:x", b"/\x7f", b"mailto:x"])
async def test_a_redirect_to_an_invalid_location_is_a_bad_response(server, read, location):
    server.answer = lambda: [head(b"HTTP/1.1 302 Found", b"Location: " + location), None]
    assert (await read()).endswith("gave a link that cannot be followed.")
    assert server.requests == 1


async def test_http_1_0_is_read(server, read, body):
    server.answer = lambda: [head(b"HTTP/1.0 200 OK"), body, None]
    assert await read() == "ok"


async def test_a_connection_is_reused_after_padded_compressed_data(server, read, body):
    server.answer = lambda: message(body, coding="padding", framing="trailers")
    assert ([await read(), await read()], server.connections) == (["ok", "ok"], 1)


BROKEN = {
    "a size that is no number": [head(OK, CHUNKED), b"2\r\n{}\r\n", b"zz\r\n"],
    "a size that is too large": [head(OK, CHUNKED), b"2\r\n{}\r\n", b"f" * 20 + b"\r\n"],
    "a chunk longer than its size": [head(OK, CHUNKED), b"2\r\n{", b"too long\r\n"],
    "a broken trailer": [head(OK, CHUNKED), b"2\r\n{}\r\n", b"0\r\n\0\r\n\r\n"],
    "a broken chunk with the headers": [head(OK, CHUNKED) + b"zz\r\n"],
    "no last chunk": [head(OK, CHUNKED), b"2\r\n{}\r\n", None],
    "a short body under a padded name": [head(OK, b"Content-Length : 9"), b"{}", None],
    "a short body": [head(OK, b"Content-Length: 9"), b"{}", None],
    "short gzip": [head(OK, b"Content-Encoding: gzip"), gzip.compress(b"{}")[:-5], None],
    "two lengths that differ": [head(OK, b"Content-Length: 2", b"Content-Length: 1") + b"{}"],
    # curl accepts the next two. aiohttp's parser refuses them, and has no option for either.
    "two equal lengths": [head(OK, b"Content-Length: 2", b"Content-Length: 2") + b"{}"],
    "junk that comes with the body": [head(OK, b"Content-Length: 2") + b"{}junk"],
    "no HTTP at all": [b"-ERR unknown command\r\n"],
}


@pytest.mark.parametrize("case", BROKEN)
async def test_broken_framing_is_tried_again_without_waiting_for_the_deadline(
    server, read, body, case
):
    server.answer = iter([BROKEN[case], message(body)]).__next__
    assert (await read(), server.requests) == ("ok", 2)


BOMB = b" " * 5_000_000


@pytest.mark.parametrize(
    ("coding", "data", "cause"),
    [
        (b"br", b"\x0b\x00\x80", "not asked for (br)"),
        (b"gzip", b"\x1f\x8b" + b"\xff" * 30, "broken compressed data"),
        (b"gzip", gzip.compress(b"{}")[:-8] + b"\0\0\0\0\2\0\0\0", "broken compressed data"),
        (b"gzip," * 50, b"", "more than 4 times"),
        (b"deflate", raw_deflate(BOMB), "max_provider_response_bytes"),
        (b"gzip, gzip", gzip.compress(gzip.compress(BOMB)), "max_provider_response_bytes"),
        (b"gzip", gzip.compress(BOMB[:60_000]) * 2, "max_provider_response_bytes"),
    ],
    ids=["brotli", "junk", "checksum", "nested", "deflate bomb", "double bomb", "members"],
)
async def test_a_body_that_cannot_be_decoded_says_why(server, read, coding, data, cause):
    server.answer = lambda: [head(OK, b"Content-Encoding: " + coding), data, None]
    outcome = await read()
    assert (outcome.partition(":")[0], server.requests) == ("PROVIDER_BAD_RESPONSE", 1)
    assert cause in outcome


async def test_a_503_with_an_undecodable_body_is_still_retried(server, read, body):
    busy = [head(b"HTTP/1.1 503 Busy", b"Content-Encoding: br"), b"\x0b", None]
    server.answer = iter([busy, message(body)]).__next__
    assert await read() == "ok"
