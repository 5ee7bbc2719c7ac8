"""Decompresses a response as it arrives, up to a size limit, which httpx's decoders lack."""

import asyncio
import zlib
from collections.abc import AsyncIterator

import httpx

from gateway.infra.http.errors import INCOMPLETE_RESPONSE, ConnectionFailed
from gateway.model.errors import ProviderBadResponse

MAX_CODINGS = 4
_PIECE_BYTES = 256 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_ZLIB_CODINGS = {b"gzip", b"x-gzip", b"deflate", b"x-deflate"}
_UNSUPPORTED = {b"aes128gcm", b"br", b"compress", b"dcb", b"dcz", b"exi", b"x-compress", b"zstd"}
"""These are never requested. Words that name no coding, such as `utf-8`, are ignored instead."""


def decompressed_body(source: str, response: httpx.Response, limit: int) -> AsyncIterator[bytes]:
    assert isinstance(response.stream, httpx.AsyncByteStream)
    chunks = _limited(source, aiter(response.stream), limit)
    for _ in range(_times_compressed(source, response.headers)):
        chunks = _limited(source, _inflated(source, chunks), limit)
    return chunks


def _times_compressed(source: str, headers: httpx.Headers) -> int:
    codings = [
        coding.strip().lower()
        for name, value in headers.raw
        if name.lower() in (b"content-encoding", b"transfer-encoding")
        for coding in value.split(b",")
    ]
    if unsupported := _UNSUPPORTED.intersection(codings):
        name = min(unsupported).decode()
        raise ProviderBadResponse(source, f"sent an encoding that was not asked for ({name})")
    times = sum(coding in _ZLIB_CODINGS for coding in codings)
    if times > MAX_CODINGS:
        raise ProviderBadResponse(source, f"compressed its answer more than {MAX_CODINGS} times")
    return times


async def _limited(source: str, chunks: AsyncIterator[bytes], limit: int) -> AsyncIterator[bytes]:
    size = 0
    async for chunk in chunks:
        size += len(chunk)
        if size > limit:
            problem = f"sent more than max_provider_response_bytes ({limit})"
            raise ProviderBadResponse(source, problem)
        yield chunk


async def _inflated(source: str, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Inflates gzip, zlib or raw deflate. The data decides which, since servers mislabel them."""
    data = await _read_at_least(2, b"", chunks)
    while data:
        inflater = zlib.decompressobj(_window_bits(data))
        while not inflater.eof:
            try:
                piece = inflater.decompress(data, _PIECE_BYTES)
            except zlib.error:
                raise ProviderBadResponse(source, "sent broken compressed data") from None
            data = inflater.unconsumed_tail
            if piece:
                yield piece
            elif not inflater.eof and not (data := await _read_at_least(1, data, chunks)):
                raise ConnectionFailed(INCOMPLETE_RESPONSE)
        data = await _read_at_least(2, inflater.unused_data, chunks)
        if not data.startswith(_GZIP_MAGIC):
            break
        await asyncio.sleep(0)  # This lets the deadline end a flood of empty gzip members.
    async for _padding in chunks:  # gzip ignores padding too. Reading it frees the connection.
        pass


async def _read_at_least(size: int, data: bytes, chunks: AsyncIterator[bytes]) -> bytes:
    """Extends `data` to at least `size` bytes, unless the body ends first."""
    while len(data) < size and (chunk := await anext(chunks, None)) is not None:
        data += chunk
    return data


def _window_bits(start: bytes) -> int:
    if start.startswith(_GZIP_MAGIC):
        return zlib.MAX_WBITS | 16
    has_zlib_header = start[0] & 0x8F == 8 and int.from_bytes(start[:2]) % 31 == 0  # RFC 1950
    return zlib.MAX_WBITS if has_zlib_header else -zlib.MAX_WBITS
