"""The command in a process of its own, without the two seconds that its imports take."""

import asyncio
import gc
import multiprocessing
import os
import signal
import sys
from threading import Thread

from gateway.cli import main

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([__name__, "gateway.cli.sync", "gateway.mirror.service", "psycopg"])


class Forked:
    """Like asyncio's Process. `prepare` is code to run first. `output` has both of its streams."""

    def __init__(self, *arguments, prepare=""):
        reading, writing = _forks.Pipe(duplex=False)
        given = (list(map(str, arguments)), prepare, dict(os.environ), writing)
        self._process = _forks.Process(target=_run, args=given)
        with writing:
            self._process.start()
        self.pid, self.output = self._process.pid, ""
        self.terminate, self.kill = self._process.terminate, self._process.kill
        self._reader = Thread(target=self._read, args=(reading,), daemon=True)
        self._reader.start()

    @property
    def returncode(self):
        return self._process.exitcode

    async def wait(self):
        while self.returncode is None or self._reader.is_alive():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        return self.returncode

    def _read(self, pipe):
        with pipe, open(pipe.fileno(), encoding="utf-8", closefd=False) as lines:
            for line in lines:
                self.output += line


def _run(arguments, prepare, environment, output):
    gc.freeze()
    for descriptor in (1, 2):
        os.dup2(output.fileno(), descriptor)
    sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1, encoding="utf-8")
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's `&` ignores it.
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # And so does `nohup` this one.
    exec(prepare, {})
    sys.exit(main(arguments))
