"""The databases that the mirror's benchmarks run on. They live in one folder, which may be kept."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from benchmarks import tools
from tests.support.databases import Postgres


class SQLite:
    name = "SQLite"

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def url(self, database: str) -> str:
        return f"sqlite:///{self._folder / database}.db"

    def exists(self, database: str) -> bool:
        return (self._folder / f"{database}.db").exists()

    def new(self, database: str, like: str | None = None) -> str:
        """Replaces it with an empty one, or with a copy of another. Gives its URL."""
        for suffix in (".db", ".db-wal", ".db-shm"):
            (self._folder / f"{database}{suffix}").unlink(missing_ok=True)
            if like and (original := self._folder / f"{like}{suffix}").exists():
                shutil.copy(original, self._folder / f"{database}{suffix}")
        return self.url(database)


class PostgreSQL(Postgres):
    name = "PostgreSQL"

    def __init__(self, folder: Path) -> None:
        super().__init__(shared_buffers="1GB", work_mem="32MB", max_wal_size="4GB")
        self._kept = folder / "postgresql"

    def __enter__(self) -> Self:
        if not self._kept.exists():
            super().__enter__()
            self.execute("CHECKPOINT")
            self.stop()
            owner = self._folder.stat().st_uid
            shutil.move(self._folder, self._kept)
            for path in (self._kept, *self._kept.rglob("*")):  # A move between disks loses it.
                os.chown(path, owner, -1)
        self._folder = self._kept
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.execute("CHECKPOINT")
        finally:
            self.stop()

    def start(self) -> None:
        own_cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, tools.CORES)  # The server inherits it.
        super().start()
        os.sched_setaffinity(0, own_cores)

    @property
    def pid(self) -> int:
        return int((self._kept / "data/postmaster.pid").read_text().split()[0])

    def exists(self, database: str) -> bool:
        return bool(self.execute(f"SELECT 1 FROM pg_database WHERE datname = '{database}'"))

    def new(self, database: str, like: str | None = None) -> str:
        """Replaces it with an empty one, or with a copy of another. Gives its URL."""
        self.execute(f"DROP DATABASE IF EXISTS {database} WITH (FORCE)")
        self.execute(f"CREATE DATABASE {database} TEMPLATE {like or 'template1'}")
        return str(self.url(database))


Kind = SQLite | PostgreSQL


@contextmanager
def databases(names: Collection[str], folder: Path) -> Iterator[list[Kind]]:
    folder.mkdir(exist_ok=True)
    folder.chmod(0o711)  # Under root, PostgreSQL runs as another user.
    with ExitStack() as stack:
        kinds: list[Kind] = [SQLite(folder)] if SQLite.name in names else []
        if PostgreSQL.name in names:
            kinds.append(stack.enter_context(PostgreSQL(folder)))
        yield kinds
