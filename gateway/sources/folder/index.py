"""Keeps up with a folder, and parses each file once. All of it blocks, and is for one thread."""

import hashlib
import os
import sqlite3
import time
from collections import deque
from functools import cached_property
from typing import NamedTuple

import msgspec

from gateway.infra.folder import FileState, Folder, FolderListing, describe_os_error
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.providers.files import formats
from gateway.providers.files.document import NotAnInvoice, UnreadableFile, summarize
from gateway.providers.files.formats.pdf import is_pdf
from gateway.sources.folder.catalog import Catalog, ParsedFile, build_catalog
from gateway.version import VERSION

MAX_REVISIONS = 100
"""A reader that is further behind than this reads the whole list."""
REST_SECONDS_PER_100_FILES = 0.005
"""Look-ups come in waves, and a large folder is not walked again for each of them."""


class Revision(NamedTuple):
    number: int
    digest: str
    """This stands for the files' states and this release, and so is the same after a restart."""
    changed_ids: frozenset[str]

    @property
    def bookmark(self) -> str:
        return f"{self.digest}-{self.number}"


class IndexClosing(Exception):
    """The gateway is closing."""


class FolderIndex:
    """Only summaries stay in memory. The documents wait in a temporary file that has no name."""

    def __init__(self, folder: Folder, paid_folder: str | None, max_bytes: int) -> None:
        self.catalog: Catalog = {}
        self.ids: list[str] = []
        self.listing = FolderListing()
        self.files: dict[str, ParsedFile] = {}
        self.is_closing = False
        self._folder = folder
        self._paid_folder = paid_folder
        self._max_bytes = max_bytes
        self._revisions: deque[Revision] = deque(maxlen=MAX_REVISIONS)
        self._must_retry = True
        self._rests_until = 0.0
        """This is zero until a refresh has succeeded, and after one has failed."""

    @cached_property
    def _documents(self) -> sqlite3.Connection:
        database = sqlite3.connect("", isolation_level=None)
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("CREATE TABLE documents (path BLOB PRIMARY KEY, json BLOB)")
        return database

    def close(self) -> None:
        self._documents.close()

    def document(self, file: ParsedFile) -> bytes:
        query = "SELECT json FROM documents WHERE path = ?"
        json: bytes = self._documents.execute(query, [os.fsencode(file.path)]).fetchone()[0]
        return json

    def refresh_unless_recent(self) -> None:
        if time.monotonic() >= self._rests_until:
            self.refresh()

    def refresh_if_incomplete(self) -> None:
        """Reads the folder unless the last attempt at that succeeded."""
        if not self._rests_until:
            self.refresh()

    def refresh(self) -> None:
        """Raises OSError if the folder cannot be listed."""
        self._rests_until = 0
        listing = self._folder.walk()
        known = self.listing
        if self._must_retry or (listing.files, listing.refused) != (known.files, known.refused):
            self._update(listing)
        self.listing.passed_over = listing.passed_over
        rest = len(listing.files) // 100 * REST_SECONDS_PER_100_FILES
        self._rests_until = time.monotonic() + rest

    def changes_since(self, bookmark: str | None) -> tuple[str, set[str]] | None:
        """Returns the next bookmark and the ids that have changed, or None if it cannot tell."""
        digest = (bookmark or "").partition("-")[0]
        # A process that finds the folder as the last one left it need not parse anything.
        if bookmark and not self._revisions and digest == _listing_digest(self._folder.walk()):
            return bookmark, set()
        self.refresh()
        revisions = list(self._revisions)
        if bookmark is None:
            return revisions[-1].bookmark, set()
        alike = [one for one in revisions if one.digest == digest]
        if not alike:
            return None
        start = next((one for one in alike if one.bookmark == bookmark), alike[0])
        later = (one.changed_ids for one in revisions if one.number > start.number)
        return revisions[-1].bookmark, set().union(*later)

    def _update(self, listing: FolderListing) -> None:
        self._must_retry = True
        for path in self.files.keys() - listing.files.keys():
            self._documents.execute("DELETE FROM documents WHERE path = ?", [os.fsencode(path)])
            del self.files[path]
        for path, state in listing.files.items():
            if self.is_closing:
                raise IndexClosing
            if path not in self.files or self.files[path].state != state:
                self.files[path] = self._read(path, state)
        refused = {
            path: ParsedFile(path, None, problem=why) for path, why in listing.refused.items()
        }
        before, after = self.catalog, build_catalog(self.files | refused, self._paid_folder)
        self.catalog, self.ids, self.listing = after, list(after), listing
        self._must_retry = any(file.state is None for file in self.files.values())

        last, digest = self._revisions[-1] if self._revisions else None, _listing_digest(listing)
        if last is None:
            self._revisions.append(Revision(0, digest, frozenset()))
            return
        changed = frozenset(id_ for id_ in before | after if before.get(id_) != after.get(id_))
        if changed or digest != last.digest:
            self._revisions.append(Revision(last.number + 1, digest, changed))

    def _read(self, path: str, state: FileState) -> ParsedFile:
        if state[0] > self._max_bytes:
            return ParsedFile(path, state, problem=f"is larger than {self._max_bytes:,} bytes")
        try:
            content = self._folder.read(path, state)
        except OSError as error:
            return ParsedFile(path, None, problem=f"cannot be read ({describe_os_error(error)})")
        try:
            document = formats.read_document(content, self._max_bytes)
            summary, json = summarize(document), msgspec.json.encode(document)
        except UnreadableFile as error:
            is_plain_pdf = isinstance(error, NotAnInvoice) and is_pdf(content)
            return ParsedFile(path, state, problem=str(error), is_plain_pdf=is_plain_pdf)
        except Exception as error:  # A reader's bug must cost only the file that shows it.
            log.error("file could not be read", **describe_exception(error))
            return ParsedFile(path, state, problem=f"made its reader raise {type(error).__name__}")
        self._documents.execute("REPLACE INTO documents VALUES (?, ?)", [os.fsencode(path), json])
        return ParsedFile(path, state, summary, is_pdf=is_pdf(content))


def _listing_digest(listing: FolderListing) -> str:
    digest = hashlib.blake2b(VERSION.encode(), digest_size=12)
    for found in (listing.files, listing.refused):
        for item in sorted(found.items()):
            digest.update(ascii(item).encode())
    return digest.hexdigest()
