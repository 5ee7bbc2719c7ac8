"""Runs each of the Node.js test files beside this one against the demo."""

import asyncio
import os
import re
from asyncio.subprocess import PIPE, STDOUT
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("script", sorted(path.name for path in HERE.glob("*.test.js")))
async def test_a_real_client(demo, script):
    environment = os.environ | {"GATEWAY_URL": demo}
    node = await asyncio.create_subprocess_exec(
        "node",
        "--test",
        "--test-reporter=tap",
        "--test-timeout=120000",
        script,
        cwd=HERE,
        env=environment,
        stdout=PIPE,
        stderr=STDOUT,
    )
    output = (await node.communicate())[0].decode()
    assert node.returncode == 0, output
    assert re.search(r"^# pass [1-9]", output, re.MULTILINE), output
