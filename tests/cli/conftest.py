import asyncio
import logging
import os
from unittest import mock

import pytest

from gateway.cli import main
from gateway.infra.telemetry import logs, metrics
from tests.support.processes import toml


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs the command in a thread, in an empty folder and environment. A process is slower."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])

    def run(arguments):
        try:
            return main(list(map(str, arguments)))
        except SystemExit as stop:
            return stop.code

    async def command(*arguments, config=None, **variables):
        if config:
            (tmp_path / "gateway.toml").write_text(toml(config))
        capfd.readouterr()
        with mock.patch.dict(os.environ, variables, clear=True):
            status = await asyncio.to_thread(run, arguments)
        return status, *capfd.readouterr()

    yield command
    logs.set_level("info")
    logging.captureWarnings(False)
    metrics.reload_multiprocess_mode()
