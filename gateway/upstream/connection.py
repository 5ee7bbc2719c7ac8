"""One HTTP/1.1 connection, with one GET at a time. llhttp, through httptools, reads the answers."""

import asyncio
from collections.abc import Callable
from typing import Self, cast

import httptools
import httpx

from gateway.upstream.faults import HungUp, NotHttp

MAX_HEAD_BYTES = 512 * 1024
"""HTTP sets no limit on headers or trailers, and single ones of 100 KB are met with in practice."""
MAX_BUFFERED_BYTES = 256 * 1024
"""Of a body that nobody has read yet. Beyond that, the sender has to wait."""


class Connection(asyncio.Protocol):
    """It is only used again after exactly one whole answer, so none can pass for the next one's."""

    transport: asyncio.Transport

    def __init__(self, on_answered: "OnAnswered") -> None:
        self._on_answered = on_answered
        self._answer: IncomingAnswer | None = None
        self.idle_since = 0.0

    async def get(self, head: bytes) -> "IncomingAnswer":
        """Returns once the answer's headers are in. The caller closes the answer."""
        if self.transport.is_closing():
            raise HungUp
        answer = self._answer = IncomingAnswer(self.transport)
        self.transport.write(head)
        try:
            while not answer.status:
                await answer.more()
        except BaseException:
            await answer.aclose()
            raise
        return answer

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # TLS must not read on while we pause: at the socket's end, uvloop drops what it holds.
        if set_limits := getattr(transport, "set_read_buffer_limits", None):
            set_limits(high=1, low=0)

    def data_received(self, data: bytes) -> None:
        answer = self._answer
        if answer is None:  # Nothing was asked.
            self.transport.abort()
        elif answer.feed(data):
            self._answer = None
            self._on_answered(self, answer.leaves_connection_usable)

    def connection_lost(self, error: Exception | None) -> None:
        answer, self._answer = self._answer, None
        if answer:
            answer.cut_off(error)


OnAnswered = Callable[[Connection, bool], None]
"""Hears that an answer has ended, and whether its connection can be used again."""


class IncomingAnswer(httpx.AsyncByteStream):
    """The status and the headers, and the body as it arrives."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.status = 0
        self.headers: list[tuple[bytes, bytes]] = []
        self.leaves_connection_usable = False
        self._transport = transport
        self._chunks: list[bytes] = []
        self._buffered = 0
        self._bytes_since_body = 0
        self._is_paused = False
        self._is_whole = False
        self._fault: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        # For folded headers, bare line feeds and padded chunk sizes. None blurs where it ends.
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )

    # For whoever reads it

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        while not self._chunks:
            if self._is_whole:
                raise StopAsyncIteration
            await self.more()
        data = b"".join(self._chunks)
        self._chunks.clear()
        self._buffered = 0
        if self._is_paused:
            self._resume()
        return data

    def more(self) -> asyncio.Future[None]:
        """Done when more has arrived. It raises if no more will."""
        if self._fault:
            raise self._fault
        self._waiter = asyncio.get_running_loop().create_future()
        return self._waiter

    async def aclose(self) -> None:
        if self._parser:  # A connection with half an answer in it is of no further use.
            self._end(EOFError())
            self._transport.abort()

    # For its connection

    def feed(self, data: bytes) -> bool:
        """True once the connection has no more part in this answer."""
        if self._parser is None:
            return True
        self._bytes_since_body += len(data)
        try:
            self._parser.feed_data(data)
            is_sound = self._bytes_since_body <= MAX_HEAD_BYTES
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            is_sound = False
        if not is_sound:
            self.leaves_connection_usable = False
            self._end(EOFError() if self.status else NotHttp())
        elif self._is_whole:
            self._end(None)
        else:
            if self._buffered > MAX_BUFFERED_BYTES and not self._is_paused:
                self._is_paused = True
                self._transport.pause_reading()
            self._wake()
        return self._parser is None

    def cut_off(self, error: Exception | None) -> None:
        if self._parser is None:
            return
        has_read_all = error is None and not self._is_paused
        self._is_whole = bool(self.status) and has_read_all and self._ends_with_its_connection()
        has_begun = self.status or self._bytes_since_body
        fault = EOFError() if has_begun else HungUp()
        fault.__cause__ = error
        self._end(fault)

    def _ends_with_its_connection(self) -> bool:
        headers = httpx.Headers(self.headers)
        is_chunked = "chunked" in headers.get("transfer-encoding", "").lower()
        return not (is_chunked or "content-length" in headers)

    def _end(self, fault: Exception | None) -> None:
        self._parser, self._fault = None, fault
        if self._is_paused:
            self._resume()
        self._wake()

    def _resume(self) -> None:
        self._is_paused = False
        if not self._transport.is_closing():
            self._transport.resume_reading()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    # For the parser

    def on_message_begin(self) -> None:
        if self._is_whole:
            raise NotHttp  # A second answer to one request.

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # Else it is a trailer.
            self.headers.append((name.strip(), value.strip()))

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        if (status := self._parser.get_status_code()) >= 200:
            self.status = status
        else:
            self.headers.clear()  # An interim answer. The final one follows.

    def on_body(self, chunk: bytes) -> None:
        if not self.status:
            raise NotHttp
        self._chunks.append(chunk)
        self._buffered += len(chunk)
        self._bytes_since_body = 0

    def on_message_complete(self) -> None:
        if self.status:
            assert self._parser is not None
            self._is_whole = True
            self.leaves_connection_usable = self._parser.should_keep_alive()
