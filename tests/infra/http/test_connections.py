"""Connections are used again only when that is safe, and a request is always one request."""

import asyncio
import socket
import ssl
import struct
import threading

import httpx
import pytest
import uvloop

from gateway.infra.http import transport
from gateway.infra.http.errors import ConnectionFailed
from gateway.infra.http.transport import HttpClient, tls_context
from tests.support.harness import until
from tests.support.network import PrivateCa, RawServer


def ok_response(body, *headers):
    return b"\r\n".join(
        [b"HTTP/1.1 200 OK", b"Content-Length: %d" % len(body), *headers, b"", body]
    )


@pytest.fixture
async def server():
    async with RawServer() as server:
        yield server


@pytest.fixture
async def send(server):
    http = HttpClient(tls_context())

    def send(target=b"/", url=server.origin, **headers):
        request = httpx.Request("GET", url, extensions={"target": target})
        request.headers = httpx.Headers(headers)
        return http.send(request, stream=True)

    yield send
    await http.aclose()


@pytest.fixture
def get(send):
    async def get(**options):
        return await (await send(**options)).aread()

    return get


SURPLUS = {
    "with the response": [ok_response(b"mine") + ok_response(b"another's")],
    "half of one": [ok_response(b"mine") + ok_response(b"another's")[:-3]],
    "while the connection is idle": [ok_response(b"mine"), ok_response(b"another's")],
    "junk": [ok_response(b"mine"), b"junk"],
    "an announced end": [ok_response(b"mine", b"Connection: close")],
}


@pytest.mark.parametrize("case", SURPLUS)
async def test_surplus_bytes_are_never_taken_for_the_next_response(server, get, case):
    server.answer = iter([SURPLUS[case], [ok_response(b"next")]]).__next__
    assert await get() == b"mine"
    await until(lambda: server.hang_ups == 1)
    assert (await get(), server.connections) == (b"next", 2)


async def test_an_abandoned_response_is_not_given_to_the_next_call(server, send, get):
    late = ok_response(b"another's")
    server.answer = iter([[], [late[:-3]], [ok_response(b"mine")]]).__next__
    abandoned = asyncio.create_task(get())
    await until(lambda: server.requests == 1)
    abandoned.cancel()
    await (await send()).aclose()
    assert (await get(), server.connections) == (b"mine", 3)


async def test_a_request_is_resent_when_a_reused_connection_drops(server, get):
    server.answer = iter(
        [[ok_response(b"1")], [None], [ok_response(b"2")], [None], [None]]
    ).__next__
    assert [await get(), await get()] == [b"1", b"2"]
    with pytest.raises(
        ConnectionFailed, match="was closed"
    ):  # On a new connection, it is the server's real response.
        await get()
    assert server.requests == 5


async def test_a_request_on_a_new_connection_is_sent_only_once(server, get):
    server.answer = lambda: [None]
    with pytest.raises(ConnectionFailed, match="was closed"):
        await get()
    assert server.requests == 1


async def test_a_reset_is_not_the_end_of_a_body_without_a_length(get):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\nthe first half")
        await asyncio.sleep(0.02)
        reset_on_close = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, reset_on_close
        )
        writer.transport.abort()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as resetting:
        with pytest.raises(ConnectionFailed, match="broke off"):
            await get(url=f"http://127.0.0.1:{resetting.sockets[0].getsockname()[1]}")


async def test_a_closed_client_can_be_used_again(server):
    server.answer, http = lambda: [ok_response(b"body")], HttpClient(tls_context())
    for _ in range(2):
        assert (await http.get(server.origin)).content == b"body"
        await http.aclose()
    assert server.connections == 2


async def test_a_cookie_is_not_stored(server):
    server.answer = lambda: [ok_response(b"", b"Set-Cookie: session=1")]
    async with HttpClient(tls_context()) as http:
        for _ in range(2):
            await http.get(server.origin.replace("127.0.0.1", "localhost"))
    assert b"session" not in server.last_request


async def test_an_idle_connection_is_closed_after_the_keepalive_time(server, get, monkeypatch):
    server.answer = lambda: [ok_response(b"")]
    monkeypatch.setattr(transport, "KEEPALIVE_SECONDS", 0.01)
    await get()
    await until(lambda: server.hang_ups == 1)
    await get()
    assert server.connections == 2


async def test_an_unread_body_pauses_its_sender(server, send, get, monkeypatch):
    monkeypatch.setattr(transport, "MAX_BUFFERED_BYTES", 10)
    whole = ok_response(b"a" * 20 + b"b" * 20 + b"c" * 20)
    server.answer = iter(
        [[whole[:-40], whole[-40:-20], whole[-20:]], [ok_response(b"next")]]
    ).__next__
    chunks = aiter((await send()).stream)
    await until(lambda: server.answers == 1)
    assert [chunk async for chunk in chunks] == [b"a" * 20, b"b" * 20 + b"c" * 20]
    assert (await get(), server.connections) == (b"next", 1)


@pytest.mark.parametrize(("size", "count"), [(1, 100_000), (100_000, 10)])
async def test_endless_headers_are_refused(server, get, size, count):
    server.answer = lambda: [b"HTTP/1.1 200 OK\r\n" + b"X: %b\r\n" % (b"y" * size) * count]
    with pytest.raises(ConnectionFailed, match="not valid HTTP"):
        await get()


async def test_reading_a_body_that_was_closed_early_fails(server, send):
    server.answer = lambda: [b"HTTP/1.1 200 OK\r\n\r\n"]
    response = await send()
    await response.stream.aclose()
    await until(lambda: server.hang_ups == 1)
    with pytest.raises(ConnectionFailed, match="broke off"):
        await anext(aiter(response.stream))


async def test_line_breaks_are_escaped_in_a_target_and_refused_in_a_header(server, get):
    server.answer = lambda: [ok_response(b"")]
    await get(target="/a b\r\nX: ż".encode())
    assert server.last_request.startswith(b"GET /a%20b%0D%0AX:%20%C5%BC HTTP/1.1\r\n")
    with pytest.raises(ValueError, match="control character"):
        await get(key="a\nX: b")
    assert server.requests == 1


@pytest.mark.parametrize("target", [b"/a/../b", b"//localhost/a", b"/a%2fb?", b"/a#b"])
async def test_a_target_is_sent_without_being_normalised(server, get, target):
    server.answer = lambda: [ok_response(b"")]
    await get(target=target)
    assert server.last_request.startswith(b"GET %b HTTP/1.1\r\nHost: 127.0.0.1:" % target)


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("length", [b"Content-Length: 350000\r\n", b""])
def test_a_slow_reader_gets_a_whole_tls_response_after_the_server_closes(tmp_path, run, length):
    ca, tls = PrivateCa(tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(ca.issue())
    is_sent = threading.Event()

    def serve(listener):
        with tls.wrap_socket(listener.accept()[0], server_side=True) as peer:
            peer.recv(10_000)
            peer.sendall(b"HTTP/1.1 200 OK\r\n" + length + b"\r\n" + b"a" * 300_000)
            threading.Event().wait(0.05)
            peer.sendall(b"b" * 50_000)
        is_sent.set()

    async def read(port):
        async with HttpClient(tls_context(ca.file)) as http:
            request = httpx.Request(
                "GET", f"https://127.0.0.1:{port}", stream=httpx.ByteStream(b"")
            )
            response = await http.send(request, stream=True)
            await until(is_sent.is_set)
            await asyncio.sleep(0.05)
            return await response.aread()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1_000_000)
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        body = run(read(listener.getsockname()[1]))
    assert (body.count(b"a"), body.count(b"b")) == (300_000, 50_000)


async def test_a_host_name_is_resolved_once_and_an_ip_address_never(server, get, monkeypatch):
    asked, server.answer = [], lambda: [ok_response(b"", b"Connection: close")]

    async def getaddrinfo(host, port, **options):
        asked.append(host)
        if len(asked) == 1:
            raise socket.gaierror
        return socket.getaddrinfo("127.0.0.1", port, **options)

    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", getaddrinfo)
    named = server.origin.replace("127.0.0.1", "localhost")
    with pytest.raises(ConnectionFailed, match="DNS"):
        await get(url=named)
    await asyncio.gather(get(), *(get(url=named) for _ in range(5)))
    await get(url=named)
    assert (asked, server.connections) == (["localhost"] * 2, 7)
