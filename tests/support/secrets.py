"""Searches what is really stored for secrets, however deeply it is compressed."""

import io
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from redis import Redis

from tests.support.databases import execute

_ZLIB_OR_GZIP = re.compile(rb"\x78[\x01\x5e\x9c\xda]|\x1f\x8b\x08")


def found_in(contents, *secrets):
    """Gives the secrets that any of the contents holds. Case is ignored, as the mirror folds it."""
    contents = [contents] if isinstance(contents, str | bytes) else contents
    parts = [part for content in contents for part in _unpacked(content)]
    assert any(parts), "there is nothing to search"
    everything = b"\n".join(parts).lower().replace(rb"\/", b"/")
    return [secret for secret in secrets if secret.lower().encode() in everything]


def _unpacked(content):
    """Yields the content, and whatever is compressed anywhere inside it."""
    data = content if isinstance(content, bytes) else str(content).encode()
    yield data
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for name in archive.namelist():
                yield from _unpacked(archive.read(name))
    for header in _ZLIB_OR_GZIP.finditer(data):
        with suppress(zlib.error):
            stream = memoryview(data)[header.start() :]
            yield from _unpacked(zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(stream))


def database_contents(url):
    """Gives every value of every table, and SQLite's files with their free pages."""
    contents, tables = [], "SELECT tablename FROM pg_tables WHERE schemaname = current_schema"
    if url.startswith("sqlite:///"):
        path = Path(url.removeprefix("sqlite:///"))
        tables = (
            "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"  # Not virtual.
        )
    for (table,) in execute(url, tables):
        contents += [value for row in execute(url, f"SELECT * FROM {table}") for value in row]
    if url.startswith("sqlite:///"):  # Last, since closing a file drops this process' locks on it.
        contents += [file.read_bytes() for file in path.parent.glob(f"{path.name}*")]
    return contents


def redis_contents(url):
    """Gives every key, and its value of whatever type."""
    with Redis.from_url(url) as redis:
        redis.config_set("rdbcompression", "no")
        return [part for key in redis.scan_iter() for part in (key, redis.dump(key) or b"")]
