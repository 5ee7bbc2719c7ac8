import json

from gateway.infra.cache.redis import RedisStore
from tests.support.network import refusing_port


async def first_line(url, capsys):
    store = RedisStore(url)
    await store.start()
    await store.close()
    return json.loads(capsys.readouterr().err.splitlines()[0])


async def test_the_log_says_why_redis_cannot_be_reached(capsys):
    with refusing_port() as port:
        line = await first_line(f"redis://127.0.0.1:{port}", capsys)
    assert (line["event"], line["cause"]) == ("redis unreachable", "the connection was refused")


async def test_an_unexpected_listener_error_is_logged_and_does_not_block_the_start(capsys):
    with refusing_port() as port:
        line = await first_line(f"redis://127.0.0.1:{port}?ssl=true", capsys)
    assert (line["level"], line["exception"]) == ("error", "TypeError")
