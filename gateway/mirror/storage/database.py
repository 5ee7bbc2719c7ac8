"""Runs transactions on threads, so that no statement holds up the event loop."""

import asyncio
import socket
import sqlite3
import threading
import time
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, IntegrityError, ProgrammingError
from sqlalchemy.pool import ConnectionPoolEntry

from gateway.config import ConfigError
from gateway.config.types import SQLITE_PREFIX
from gateway.infra.concurrency import FairQueue
from gateway.infra.temporary_folder import has_temporary_folder
from gateway.model.errors import LimitExceeded, MirrorUnavailable

T = TypeVar("T")
Work = Callable[[Connection], T]

READERS = 8
MAX_READ_SECONDS = 30
PROBE_SECONDS = 3
"""A database that does not answer its cheapest statement within this is down."""
LOCK_SECONDS = 20
"""A writer waits this long for another process's transaction."""
_STEPS_BETWEEN_CHECKS = 1_000_000
"""So many SQLite steps take some tens of milliseconds. Each check waits for the GIL."""

_QUERY_CANCELED = "57014"
_CAUSES = {
    "SQLITE_FULL": "its disk is full",
    "SQLITE_IOERR": "its file cannot be read or written, and its disk may be full",
    "SQLITE_READONLY": "its file is read-only",
    "SQLITE_CANTOPEN": "its file cannot be opened",
    "SQLITE_CORRUPT": "its file is damaged",
    "SQLITE_NOTADB": "its file is not a database",
    "SQLITE_BUSY": "another process keeps it locked",
    "53100": "its disk is full",
    "25006": "it is read-only",
    "42501": "the user lacks a privilege",
    "55P03": "another process keeps it locked",
    "42P01": "its tables are gone",
}
_NETWORK_CAUSES = {
    "Connection refused": "the connection was refused",
    "resolve host": "DNS does not resolve its host name",
    "timeout expired": "it did not answer in time",
    "too many": "it has no connection to spare",
    "starting up": "it is starting up",
    "no more connections": "its pooler has no connection to spare",
    "query_wait_timeout": "its pooler has no connection to spare",
    "statement pooling": "its pooler is in statement mode, and transaction mode is needed",
    "hot standby": "none of its hosts is the primary",
}


def to_url(text: str) -> URL:
    if text.startswith(SQLITE_PREFIX):
        return URL.create("sqlite", database=text.removeprefix(SQLITE_PREFIX))
    return make_url(text).set(drivername="postgresql+psycopg")


def _host_count(url: URL) -> int:
    return ",".join(url.normalized_query.get("host", ())).count(",") + 1


def error_code(error: DBAPIError) -> str:
    """Returns SQLite's result code or PostgreSQL's SQLSTATE. A failed connection has none."""
    name = "_".join(getattr(error.orig, "sqlite_errorname", "").split("_")[:2])
    return name or getattr(error.orig, "sqlstate", "") or ""


def error_cause(error: DBAPIError) -> str:
    """Describes an error in fixed words, since the database's own may quote an invoice."""
    if (code := error_code(error)) and not error.connection_invalidated:
        return _CAUSES.get(code, f"a statement failed with {code}")
    known = (f" ({cause})" for words, cause in _NETWORK_CAUSES.items() if words in str(error.orig))
    return f"it cannot be reached{next(known, '')}"


class DbTransaction:
    """Runs one transaction on a worker thread, in a way that the event loop can stop."""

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


class Database:
    """Each method runs `work` in one transaction, or raises MirrorUnavailable."""

    def __init__(self, url: str) -> None:
        self.url = to_url(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.file = Path(self.url.database or "").absolute() if self.is_sqlite else None
        make_engine = _sqlite_engine if self.is_sqlite else _postgres_engine
        try:
            self.reading = make_engine(self.url, is_writer=False)
            self._probing = make_engine(self.url, is_writer=False)
            self.writing = make_engine(self.url, is_writer=True)
        except ImportError:  # psycopg is there, but without libpq.
            problem = "psycopg cannot be loaded; install invoice-gateway[postgres]"
            raise ConfigError("mirror.url", problem) from None
        except ArgumentError:
            raise ConfigError("mirror.url", "its hosts and ports do not match up") from None
        # Apart, so that neither a slow report nor a long write makes the database look down.
        self._readers = ThreadPoolExecutor(READERS, "mirror-read")
        self._prober = ThreadPoolExecutor(1, "mirror-probe")
        self._writer = ThreadPoolExecutor(1, "mirror-write")
        self._read_queue = FairQueue(READERS)
        self._probe_lock = asyncio.Lock()
        self._last_outage: MirrorUnavailable | None = None
        self._running: set[DbTransaction] = set()
        self._is_closed = False
        for engine in (self.reading, self._probing, self.writing):
            event.listen(engine, "checkin", self._drop_if_closed)

    async def read(self, work: Work[T]) -> T:
        """Runs `work` with all its statements seeing the database as of one moment."""
        transaction = DbTransaction(self.reading)
        try:
            return await self._in_turn(self._readers, transaction, partial(transaction.run, work))
        finally:
            transaction.interrupt()

    async def read_one_statement(self, work: Work[T]) -> T:
        """Saves the round trips of BEGIN and COMMIT. It is only for quick look-ups by index.

        Outside a transaction, PostgreSQL has none of our settings, and so no timeout of its own.
        """
        return await self.read(lambda one: work(one.execution_options(is_one_statement=True)))

    async def probe(self, work: Work[T]) -> T:
        """Reads on a connection of its own. If that fails, so does every read that is queued."""
        transaction, known_outage = DbTransaction(self._probing), self._last_outage
        async with self._probe_lock:
            self._require_no_outage_since(known_outage)
            running = self._submit(self._prober, transaction, partial(transaction.run, work))
            try:
                # Connecting may have to wait for each host in turn.
                if await _ends_within(running, PROBE_SECONDS * _host_count(self.url)):
                    return running.result()
                self._hang_up()
                raise MirrorUnavailable("it does not answer")
            except MirrorUnavailable as outage:
                self._last_outage = outage
                raise
            finally:
                running.cancel()
                transaction.interrupt()

    async def write(self, work: Work[T]) -> T:
        transaction = DbTransaction(self.writing)
        return await self._submit(self._writer, transaction, partial(transaction.run, work))

    async def stream(self, work: Callable[[Connection], Iterator[T]]) -> AsyncGenerator[T, None]:
        """Reads on a thread of its own. Each item takes a turn, and has its own deadline."""
        transaction, thread = DbTransaction(self.reading), ThreadPoolExecutor(1, "mirror-stream")
        items = transaction.items_of(work)
        try:  # An item comes in a list, since a future cannot carry StopIteration.
            while found := await self._in_turn(thread, transaction, lambda: [*islice(items, 1)]):
                yield found[0]
        finally:
            transaction.interrupt()
            thread.submit(items.close)
            thread.shutdown(wait=False)

    def disconnect(self) -> None:
        """Closes the pooled connections. The next transaction connects again."""
        for engine in (self.reading, self._probing, self.writing):
            engine.dispose()

    async def close(self) -> None:
        """Lets a write that has begun end, for as long as a working database would need."""
        ending = asyncio.wrap_future(self._writer.submit(self.writing.dispose))
        await asyncio.wait([ending], timeout=PROBE_SECONDS)
        self._is_closed = True
        for threads in (self._readers, self._prober, self._writer):
            threads.shutdown(wait=False, cancel_futures=True)
        self._hang_up()  # The process cannot exit before its threads have.

    def _drop_if_closed(self, _connection: object, pooled: ConnectionPoolEntry) -> None:
        """A transaction that outlasts `close` would leave its connection open in the pool."""
        if self._is_closed:
            pooled.close()

    def _hang_up(self) -> None:
        for transaction in self._running.copy():
            transaction.hang_up()
        self.disconnect()

    def _require_no_outage_since(self, known: MirrorUnavailable | None) -> None:
        if self._last_outage and self._last_outage is not known:
            raise MirrorUnavailable(self._last_outage.cause)

    async def _in_turn(
        self, threads: ThreadPoolExecutor, transaction: DbTransaction, call: Callable[[], T]
    ) -> T:
        """Waits for a turn, which starts the deadline and lasts until the thread is free again."""
        known_outage = self._last_outage
        release = await self._read_queue.acquire()
        try:
            self._require_no_outage_since(known_outage)
            running = self._submit(threads, transaction, call)
        except Exception:
            release()
            raise
        # PostgreSQL ends a late statement by itself, unless this one connection is frozen.
        seconds = MAX_READ_SECONDS + PROBE_SECONDS
        deadline = running.get_loop().call_later(seconds, transaction.hang_up)

        def end_turn(_: object) -> None:
            release()
            deadline.cancel()
            if not running.cancelled():
                running.exception()  # Its caller may have left, and asyncio would then log it.

        running.add_done_callback(end_turn)
        if not (await asyncio.wait([running], timeout=MAX_READ_SECONDS))[0]:
            raise _too_slow()
        return running.result()

    def _submit(
        self, threads: ThreadPoolExecutor, transaction: DbTransaction, call: Callable[[], T]
    ) -> asyncio.Future[T]:
        def run() -> T:
            self._running.add(transaction)
            try:
                return call()
            except DBAPIError as error:
                is_read = threads not in (self._prober, self._writer)
                if is_read and error_code(error) == _QUERY_CANCELED:
                    raise _too_slow() from None
                is_a_bug = isinstance(error, ProgrammingError | IntegrityError)
                if is_a_bug and error_code(error) not in _CAUSES:
                    raise
                raise MirrorUnavailable(error_cause(error)) from None
            finally:
                self._running.discard(transaction)

        return asyncio.get_running_loop().run_in_executor(threads, copy_context().run, run)


def _too_slow() -> LimitExceeded:
    what = "The question takes the mirror too long"
    return LimitExceeded(what, "max_statement_seconds", MAX_READ_SECONDS)


async def _ends_within(future: asyncio.Future[T], seconds: float) -> bool:
    """Counts the time that this process was idle, since a busy one may have kept the thread back.

    A stalled event loop counts as one step. Busy time counts a tenth, so that the wait does end.
    """
    step = seconds / 30
    while seconds > 0:
        cpu_before = time.process_time()
        if (await asyncio.wait([future], timeout=step))[0]:
            return True
        seconds -= max(step - (time.process_time() - cpu_before), step / 10)
    return False


def _engine_options(is_writer: bool) -> dict[str, Any]:
    return {
        "pool_size": 1 if is_writer else READERS,
        "pool_use_lifo": True,  # The connection that was used last has the warmest caches.
        "hide_parameters": True,
        # Each mix of filters is a new statement, which takes about 200 KB once it is compiled.
        "query_cache_size": 500 if is_writer else 100,
    }


def _needs_transaction(connection: Connection) -> bool:
    options = connection.get_execution_options()
    return not options.get("is_one_statement") and options.get("isolation_level") != "AUTOCOMMIT"


def _sqlite_engine(url: URL, is_writer: bool) -> Engine:
    # mode=rw: only `opening` creates the file, with the right permissions.
    uri = f"{Path(url.database or '').absolute().as_uri()}?mode=rw"

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(
            uri, LOCK_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA synchronous = NORMAL")  # A power cut may undo, never damage.
        connection.execute("PRAGMA secure_delete = FAST")
        connection.execute("PRAGMA journal_size_limit = 67108864")
        if not has_temporary_folder():  # Large sorts and statement journals would spill there.
            connection.execute("PRAGMA temp_store = MEMORY")
        return connection

    engine = create_engine(url, creator=connect, **_engine_options(is_writer))

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # A writer takes its lock at once: one that began as a reader could not wait for it.
        if _needs_transaction(connection):
            connection.exec_driver_sql("BEGIN IMMEDIATE" if is_writer else "BEGIN")

    return engine


def _postgres_engine(url: URL, is_writer: bool) -> Engine:
    """Keeps nothing in the session, since a pooler may give each transaction another one."""
    from psycopg.pq import Format  # An optional extra.

    defaults = {
        "connect_timeout": PROBE_SECONDS,
        "tcp_user_timeout": 10_000,
        "application_name": "invoice-gateway",
        "client_encoding": "utf8",
    }
    if _host_count(url) > 1:  # A standby takes no writes, and its lag would look like a restore.
        defaults["target_session_attrs"] = "primary"
    arguments = {key: value for key, value in defaults.items() if key not in url.query}
    engine = create_engine(
        url, connect_args={**arguments, "prepare_threshold": None}, **_engine_options(is_writer)
    )
    begin_sql = _postgres_begin(is_writer)

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        driver: Any = connection.connection.dbapi_connection
        driver.autocommit = True  # Else the driver spends a round trip on a BEGIN of its own.
        if _needs_transaction(connection):
            connection.exec_driver_sql(begin_sql)

    @event.listens_for(engine, "before_cursor_execute")
    def keep_floats_exact(connection: Connection, cursor: Any, *_: object) -> None:
        if connection.get_execution_options().get("is_one_statement"):
            cursor.format = Format.BINARY  # As text, they would depend on `extra_float_digits`.

    return engine


def _postgres_begin(is_writer: bool) -> str:
    """Returns the statements that begin a transaction and set it up, to be sent as one."""
    isolation, settings = "REPEATABLE READ", {"statement_timeout": f"{MAX_READ_SECONDS}s"}
    if is_writer:  # A writer that freezes must not keep its copy's lock from its successor.
        isolation = "READ COMMITTED"
        settings = {
            "lock_timeout": f"{LOCK_SECONDS}s",
            "idle_in_transaction_session_timeout": "15s",
        }
    settings["extra_float_digits"] = "3"  # Times are compared exactly, and a server may round them.
    local = (f"SET LOCAL {name} = '{value}'" for name, value in settings.items())
    return "; ".join((f"BEGIN ISOLATION LEVEL {isolation}", *local))
