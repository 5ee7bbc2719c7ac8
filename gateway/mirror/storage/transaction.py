"""Runs one transaction on a worker thread, in a way that the event loop can stop."""

import socket
import sqlite3
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

T = TypeVar("T")

_STEPS_BETWEEN_CHECKS = 1_000_000
"""So many SQLite steps take some tens of milliseconds. Each check waits for the GIL."""


class DbTransaction:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None
        self._has_hung_up = False
        self._is_interrupted = False

    def run(self, work: Callable[[Connection], T]) -> T:
        try:
            return self._attempt(work)
        except DBAPIError as error:
            if self._has_hung_up or not error.connection_invalidated:
                raise
        return self._attempt(work)  # The pooled connection was from before a restart.

    def items_of(self, work: Callable[[Connection], Iterator[T]]) -> Generator[T, None, None]:
        with self._connected() as connection:
            yield from work(connection)

    def interrupt(self) -> None:
        """Stops a statement that nobody waits for. PostgreSQL has a timeout of its own."""
        self._is_interrupted = True

    def hang_up(self) -> None:
        """Frees the thread from a server that is frozen, and so enforces no timeout."""
        with self._lock, suppress(OSError):
            if self._socket:
                self._has_hung_up = True
                self._socket.shutdown(socket.SHUT_RDWR)

    def _attempt(self, work: Callable[[Connection], T]) -> T:
        with self._connected() as connection:
            return work(connection)

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        with (
            self._engine.connect() as connection,
            self._stoppable(connection.connection.dbapi_connection),
        ):
            yield connection  # Its first statement begins it.
            connection.commit()

    @contextmanager
    def _stoppable(self, connection: Any) -> Iterator[None]:
        if isinstance(connection, sqlite3.Connection):
            # Unlike `interrupt`, this also stops a statement that has yet to begin.
            connection.set_progress_handler(lambda: self._is_interrupted, _STEPS_BETWEEN_CHECKS)
        else:  # A duplicate, since libpq may close its own at any moment.
            self._socket = socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM)
        try:
            yield
        finally:
            with self._lock:
                if self._socket:
                    self._socket.close()
                self._socket = None
