"""Undoes a body's content codings as it arrives, and never yields more than a limit."""

import asyncio
import zlib
from collections.abc import AsyncIterator

import httpx

MAX_CODINGS = 4
_PIECE_BYTES = 256 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_ZLIB_FAMILY = frozenset({b"gzip", b"x-gzip", b"deflate", b"x-deflate"})
_UNSUPPORTED = frozenset(
    {b"aes128gcm", b"br", b"compress", b"dcb", b"dcz", b"exi", b"x-compress", b"zstd"}
)
"""Real codings, none of which is asked for. Any other word, such as `none` or `utf-8`, names no
coding, and is passed over as browsers do."""


class UnreadableBody(Exception):
    """Its text follows the name of whoever sent the body."""


def decoded(response: httpx.Response, max_bytes: int) -> AsyncIterator[bytes]:
    """Raises EOFError for compressed data that ends early."""
    assert isinstance(response.stream, httpx.AsyncByteStream)
    chunks = _limited(aiter(response.stream), max_bytes)
    for _ in range(_times_compressed(response.headers)):
        chunks = _limited(_inflated(chunks), max_bytes)
    return chunks


def _times_compressed(headers: httpx.Headers) -> int:
    codings = [
        coding.strip().lower()
        for name, value in headers.raw
        if name.lower() in (b"content-encoding", b"transfer-encoding")
        for coding in value.split(b",")
    ]
    if not codings:
        return 0
    if unsupported := _UNSUPPORTED.intersection(codings):
        name = min(unsupported).decode()
        raise UnreadableBody(f"sent an encoding that was not asked for ({name})")
    times = sum(coding in _ZLIB_FAMILY for coding in codings)
    if times > MAX_CODINGS:
        raise UnreadableBody(f"compressed its answer more than {MAX_CODINGS} times")
    return times


async def _limited(chunks: AsyncIterator[bytes], max_bytes: int) -> AsyncIterator[bytes]:
    room = max_bytes
    async for chunk in chunks:
        room -= len(chunk)
        if room < 0:
            raise UnreadableBody(f"sent more than max_provider_response_bytes ({max_bytes})")
        yield chunk


async def _inflated(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """gzip of any number of members, zlib or raw deflate. The data says which: labels are wrong."""
    data = await _at_least(2, b"", chunks)
    while data:
        inflater = zlib.decompressobj(_window_bits(data))
        while not inflater.eof:
            try:
                piece = inflater.decompress(data, _PIECE_BYTES)
            except zlib.error:
                raise UnreadableBody("sent broken compressed data") from None
            data = inflater.unconsumed_tail
            if piece:
                yield piece
            elif not inflater.eof and not (data := await _at_least(1, data, chunks)):
                raise EOFError
        data = await _at_least(2, inflater.unused_data, chunks)
        if not data.startswith(_GZIP_MAGIC):
            break
        await asyncio.sleep(0)  # So that the deadline can end a flood of empty members.
    async for _padding in chunks:  # Ignored, as by gzip itself. Reading it frees the connection.
        pass


async def _at_least(size: int, data: bytes, chunks: AsyncIterator[bytes]) -> bytes:
    """Fewer bytes only at the end of the body."""
    while len(data) < size and (chunk := await anext(chunks, None)) is not None:
        data += chunk
    return data


def _window_bits(start: bytes) -> int:
    if start.startswith(_GZIP_MAGIC):
        return zlib.MAX_WBITS | 16
    has_zlib_header = start[0] & 0x8F == 8 and int.from_bytes(start[:2]) % 31 == 0  # RFC 1950
    return zlib.MAX_WBITS if has_zlib_header else -zlib.MAX_WBITS
