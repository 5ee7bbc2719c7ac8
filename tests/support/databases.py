"""A real PostgreSQL and PgBouncer on loopback, for tests and benchmarks."""

import os
import pwd
import shutil
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from tests.support.processes import free_port, is_listening

USER, PASSWORD = "gateway", "made-up-password"


def postgres_programs():
    """The folder of `initdb`, which Debian keeps off the PATH. None if there is none."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


class Postgres:
    def __init__(self, **settings):
        self.port, self._settings, self._numbers = free_port(), settings, count()
        self._programs = postgres_programs()
        # PostgreSQL refuses to run as root.
        self.owner = pwd.getpwnam("nobody").pw_uid if os.geteuid() == 0 else None

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        (self._folder / "password").write_text(PASSWORD)
        if self.owner:
            os.chown(self._folder, self.owner, -1)
        self._run(
            *("initdb", "--no-sync", "--encoding=UTF8", "--locale=C.UTF-8", "--auth=password"),
            *(f"--username={USER}", "--pwfile=password"),
        )
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def start(self):
        settings = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": self._folder,
        }
        options = " ".join(f"-c {k}={v}" for k, v in (settings | self._settings).items())
        self._run("pg_ctl", "start", "--wait", "--log=log", f"--options={options}")

    def stop(self):
        """As in a crash."""
        if (self._folder / "data/postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def url(self, database="postgres", user=USER, password=PASSWORD):
        return f"postgresql://{user}:{password}@127.0.0.1:{self.port}/{database}"

    def execute(self, statement, database="postgres"):
        return execute(self.url(database), statement)

    def new_database(self, options=""):
        """Its URL."""
        name = f"mirror_{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def _run(self, program, *arguments):
        command = [self._programs / program, "--pgdata=data", *arguments]
        subprocess.run(
            command, cwd=self._folder, user=self.owner, check=True, stdout=subprocess.DEVNULL
        )


@contextmanager
def pgbouncer(program, postgres, **settings):
    """Gives a function that turns a URL of that PostgreSQL into one through the pooler."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="pgbouncer-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        settings = {
            "listen_addr": "127.0.0.1",
            "listen_port": port,
            "unix_socket_dir": "",
            "auth_type": "scram-sha-256",
            "auth_file": folder / "users",
            "pool_mode": "transaction",
            "server_round_robin": 1,  # So that a client's next transaction gets another session.
        } | settings
        (folder / "users").write_text(f'"{USER}" "{PASSWORD}"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\n"
            + "".join(f"{key} = {value}\n" for key, value in settings.items())
        )
        command = [program, "--quiet", folder / "pgbouncer.ini"]
        with subprocess.Popen(command, user=postgres.owner) as process:
            try:
                while not is_listening(port):
                    assert process.poll() is None, "pgbouncer did not start"
                    time.sleep(0.01)
                yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")
            finally:
                process.kill()


def execute(url, statement):
    """Runs a statement on a mirror of either kind, and gives its rows."""
    if url.startswith("sqlite:///"):
        path = url.removeprefix("sqlite:///")
        with closing(sqlite3.connect(path, timeout=20)) as connection, connection:
            return connection.execute(statement).fetchall()
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.description and cursor.fetchall()
