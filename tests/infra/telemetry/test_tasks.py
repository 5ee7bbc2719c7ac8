import asyncio
import json

from gateway.infra.concurrency import start_background_task
from tests.support.secrets import found_in


async def test_a_failed_background_task_is_logged_without_the_exceptions_text(capsys):
    async def fail():
        raise KeyError("made-up-secret")

    await asyncio.wait([start_background_task(fail(), "sweeper")])
    logged = capsys.readouterr().err
    line = json.loads(logged)
    assert (line["level"], line["task"], line["exception"]) == ("error", "sweeper", "KeyError")
    assert not found_in(logged, "made-up-secret")


async def test_a_finished_or_cancelled_background_task_is_not_logged(capsys):
    tasks = [start_background_task(asyncio.sleep(seconds), "sleeper") for seconds in (0, 60)]
    tasks[1].cancel()
    await asyncio.wait(tasks)
    assert capsys.readouterr().err == ""
