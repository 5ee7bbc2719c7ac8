"""The search for stored secrets finds one that was planted, wherever it is."""

import gzip
import zlib

import msgspec
import pytest
import xlsxwriter
from redis import Redis as RedisClient

from tests.support.databases import execute
from tests.support.harness import program
from tests.support.processes import Redis
from tests.support.secrets import database_contents, found_in, redis_contents

SECRET = "https://pay.example.com/Made-Up"
TEXT = f"{SECRET} {SECRET.replace('Made-Up', 'another')} {'padding ' * 20}".encode()
NESTED = zlib.compress(msgspec.msgpack.encode(["line", gzip.compress(TEXT), 1]), 1)


@pytest.mark.parametrize(
    "content",
    [TEXT.lower(), TEXT.replace(b"/", rb"\/"), NESTED],
    ids=["folded", "escaped", "nested"],
)
def test_a_secret_is_found_when_folded_escaped_or_compressed(content):
    assert SECRET.encode() not in content
    assert found_in(content, SECRET, "absent") == [SECRET]


def test_a_secret_is_found_in_any_table(either_url):
    blob = f"X'{NESTED.hex()}'" if "sqlite" in either_url else rf"'\x{NESTED.hex()}'"
    execute(either_url, "CREATE TABLE planted (note text, body bytea)")
    execute(either_url, f"INSERT INTO planted VALUES ('plain-key', {blob})")
    stored = database_contents(either_url)
    assert found_in(stored, SECRET, "plain-key", "absent") == [SECRET, "plain-key"]


def test_a_secret_is_found_in_any_of_redis_values():
    with Redis(program("redis-server", "valkey-server")) as redis:
        with RedisClient.from_url(redis.url) as client:
            client.set("one", b"1:" + NESTED)
            client.hset("two", "field", "plain-" * 9 + "key")
        stored = redis_contents(redis.url)
    assert found_in(stored, SECRET, "plain-key", "absent") == [SECRET, "plain-key"]


def test_a_secret_is_found_in_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet().write_string(0, 0, SECRET)
    assert found_in((tmp_path / "book.xlsx").read_bytes(), SECRET, "absent") == [SECRET]


def test_secret_search_fails_on_empty_input():
    with pytest.raises(AssertionError, match="nothing to search"):
        found_in([], SECRET)
