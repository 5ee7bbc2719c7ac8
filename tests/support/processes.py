"""Real servers on loopback, for tests and benchmarks."""

import asyncio
import json
import socket
import ssl
import subprocess
import sys
import time
from contextlib import asynccontextmanager

import httpx

_TRUSTING_NOBODY = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def http_client(**options):
    """For plain HTTP. By default, each client would spend 30 ms on loading the authorities."""
    return httpx.AsyncClient(verify=_TRUSTING_NOBODY, trust_env=False, **options)


def free_port():
    """It is left in TIME_WAIT, so that no other test is given it before its server has started."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        with socket.create_connection(probe.getsockname()):
            probe.accept()[0].close()
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Redis:
    def __init__(self, program="redis-server"):
        self.program, self.port = program, free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        flags = ["--port", str(self.port), "--bind", "127.0.0.1", "--save", ""]
        self.process = subprocess.Popen([self.program, *flags], stdout=subprocess.DEVNULL)
        deadline = time.monotonic() + 15
        while not is_listening(self.port):
            assert time.monotonic() < deadline, "redis-server did not start"
            time.sleep(0.01)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


def toml(settings):
    """A configuration as TOML, in inline tables."""

    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in item.items()) + "}"
        return f"[{', '.join(map(value, item))}]" if isinstance(item, list) else json.dumps(item)

    return "".join(f"{key} = {value(item)}\n" for key, item in settings.items())


COMMAND = (sys.executable, "-m", "gateway")


@asynccontextmanager
async def serving(*command, port, **options):
    process = await asyncio.create_subprocess_exec(*map(str, command), **options)
    async with answering(process, port):
        yield process


@asynccontextmanager
async def answering(process, port):
    """Runs a server until the block ends. It is ready when it answers anything over HTTP."""
    process.url = f"http://127.0.0.1:{port}"
    try:
        async with http_client() as http, asyncio.timeout(60):
            while True:
                assert process.returncode is None, "the server did not start"
                try:
                    await http.get(f"{process.url}/healthz")
                    break
                except httpx.TransportError:
                    await asyncio.sleep(0.05)
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


def serving_gateway(folder, settings, *flags, before=(), **options):
    port = free_port()
    path = folder / f"{port}.toml"
    path.write_text(toml(settings))
    return serving(
        *before, *COMMAND, "serve", "--config", path, "--port", port, *flags, port=port, **options
    )
