"""What stands between the gateway and others: nginx, a forward proxy and a private CA."""

import asyncio
import socket
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager

import trustme
from aiohttp import web

from tests.support.harness import program
from tests.support.processes import free_port, is_listening


@contextmanager
def refusing_port():
    """Bound, so that nobody else can take it, but not listening."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@contextmanager
def _running(command, port, log):
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 15
        while not is_listening(port):
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, f"{command[0]} did not start"
            time.sleep(0.01)
        yield
    finally:
        process.kill()
        process.wait()


class PrivateCa:
    def __init__(self, folder):
        self._ca, self._folder = trustme.CA(), folder
        self.file = folder / "ca.pem"
        self._ca.cert_pem.write_to_path(self.file)

    def issue(self, name="127.0.0.1", **validity):
        """A file with a server's key and certificate."""
        path = self._folder / f"{name}.pem"
        self._ca.issue_cert(name, **validity).private_key_and_cert_chain_pem.write_to_path(path)
        return path


@contextmanager
def nginx(folder, directives, certificate=None):
    """Gives its origin. With a certificate, it speaks TLS."""
    binary, port = program("nginx", "/usr/sbin/nginx"), free_port()
    tls = f" ssl; ssl_certificate {certificate}; ssl_certificate_key {certificate}"
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = folder / f"nginx-{port}.conf"
    config.write_text(f"""
        daemon off; master_process off; pid {config}.pid; error_log stderr; events {{}}
        http {{
            access_log off; {"".join(f"{kind}_temp_path {folder};" for kind in kinds)}
            server {{ listen 127.0.0.1:{port}{tls if certificate else ""}; {directives} }}
        }}""")
    with _running([binary, "-e", "stderr", "-c", config], port, config.with_suffix(".log")):
        yield f"{'https' if certificate else 'http'}://127.0.0.1:{port}"


class Proxy:
    def __init__(self, port, log):
        self.address, self._log = f"127.0.0.1:{port}", log
        self.url = f"http://{self.address}"

    @property
    def requests(self):
        """The method and the target of each."""
        lines = self._log.read_text().splitlines()
        return [tuple(line.split()[-3:-1]) for line in lines if "Request (file" in line]


@contextmanager
def tinyproxy(folder, *settings):
    binary, port = program("tinyproxy"), free_port()
    config, log = folder / f"tinyproxy-{port}.conf", folder / f"tinyproxy-{port}.log"
    lines = (f"Port {port}", "Listen 127.0.0.1", "LogLevel Connect", *settings, "")
    config.write_text("\n".join(lines))
    with _running([binary, "-d", "-c", config], port, log):
        yield Proxy(port, log)


@asynccontextmanager
async def http_server(handle):
    """Gives the origin of a server that passes each request to `handle`."""
    runner = web.ServerRunner(web.Server(handle))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


class RawServer:
    """Answers each request with the pieces of bytes that `answer` gives. None hangs up."""

    def __init__(self):
        self.answer = self.last_request = None
        self.requests = self.answers = self.connections = self.hang_ups = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self._writers = []
        self.origin = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _serve(self, reader, writer):
        self.connections += 1
        self._writers.append(writer)
        try:
            while request := await reader.readuntil(b"\r\n\r\n"):
                self.last_request = request
                self.requests += 1
                for piece in self.answer():
                    if piece is None:
                        return
                    writer.write(piece)
                    await writer.drain()
                    await asyncio.sleep(0.002)  # So that the gateway reads each piece by itself.
                self.answers += 1
        except (asyncio.IncompleteReadError, ConnectionError):
            self.hang_ups += 1
        finally:
            writer.close()
