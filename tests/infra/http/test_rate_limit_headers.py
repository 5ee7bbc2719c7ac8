"""A 429 may say how long to wait in any of several headers."""

import time
from datetime import UTC, datetime
from email.utils import formatdate

import pytest

from tests.support.harness import first

HOUR = 3600
TEN_MINUTES = {
    "a delay": lambda now: {"X-RateLimit-Retry-After": "600"},
    "a time to retry": lambda now: {"X-RateLimit-Retry-After": f"{now + 600:.0f}"},
    "a reset as a delay": lambda now: {"X-RateLimit-Reset": "600"},
    "a reset in Unix seconds": lambda now: {"X-RateLimit-Reset": f"{now + 600:.0f}"},
    "a reset in milliseconds": lambda now: {"X-RateLimit-Reset": f"{(now + 600) * 1000:.0f}"},
    "a reset in ISO 8601": lambda now: {
        "X-RateLimit-Reset": datetime.fromtimestamp(now + 600, UTC).isoformat()
    },
    "the reset of requests": lambda now: {"x-ratelimit-reset-requests": "600"},
    "Retry-After comes first": lambda now: {"Retry-After": "600", "X-RateLimit-Reset": "60"},
    "an unreadable Retry-After": lambda now: {"Retry-After": "soon", "X-RateLimit-Reset": "600"},
    "a provider's clock that is behind": lambda now: {
        "Date": formatdate(now - HOUR, usegmt=True),
        "X-RateLimit-Reset": f"{now - HOUR + 600:.0f}",
    },
}


@pytest.mark.parametrize("case", TEN_MINUTES)
async def test_a_429_pauses_the_source_for_as_long_as_its_headers_say(client, sandbox, case):
    aitronos = sandbox["aitronos"]
    aitronos.fail(429, headers=TEN_MINUTES[case](time.time()))
    for native_id in list(aitronos.bills)[:2]:
        _, (error,) = await client.try_invoice("aitronos", native_id, "id")
        assert 540 < error["extensions"]["retryAfterSeconds"] <= 602
    assert len(aitronos.calls) == 1


async def test_a_reset_time_in_the_past_causes_no_immediate_retry(start, sandbox):
    aitronos, client = sandbox["aitronos"], start(each={"timeout_seconds": 0.9})
    aitronos.fail(429, headers={"X-RateLimit-Reset": f"{time.time() - HOUR:.0f}"})
    await client.try_invoice("aitronos", first(aitronos).id, "id")
    assert len(aitronos.calls) == 1


async def test_a_rate_limit_reset_header_is_ignored_on_a_503(client, sandbox):
    aitronos = sandbox["aitronos"]
    aitronos.fail(503, times=1, headers={"X-RateLimit-Reset": "600"})
    assert await client.invoice("aitronos", first(aitronos).id, "id")
