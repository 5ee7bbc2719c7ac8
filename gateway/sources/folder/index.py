"""Keeps up with a folder, and parses each file once. All of it blocks, and is for one thread."""

import hashlib
import os
import sqlite3
import time
from collections import deque
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import msgspec

from gateway.infra.folder import FileState, Folder, FolderListing, describe_os_error
from gateway.infra.telemetry.logs import describe_exception, log
from gateway.infra.temporary_folder import has_temporary_folder
from gateway.providers.files import formats
from gateway.providers.files.document import NotAnInvoice, UnreadableFile, summarize
from gateway.providers.files.formats.pdf import is_pdf
from gateway.sources.folder.catalog import Catalog, ParsedFile, build_catalog
from gateway.version import VERSION

MAX_REVISIONS = 100
"""A reader that is further behind than this reads the whole list."""
WALK_PAUSE_SECONDS_PER_100_FILES = 0.005
"""Look-ups come in waves, and a large folder is not walked again for each of them."""


class Revision(NamedTuple):
    number: int
    digest: str
    """This covers all that the catalog depends on, and so is the same after a restart."""
    changed_ids: frozenset[str]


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
        self._is_whole = False
        self._next_walk_at = 0.0
        self._filled_folder_id: str | None = None
        """This folder held the files. It is empty once they are deleted, and None until known."""

    @cached_property
    def _documents(self) -> sqlite3.Connection:
        # SQLite unlinks a temporary file as it opens it, so even a kill leaves nothing.
        name = "" if has_temporary_folder() else ":memory:"
        database = sqlite3.connect(name, isolation_level=None)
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
        if not self._is_whole or time.monotonic() >= self._next_walk_at:
            self.refresh()

    def refresh_if_incomplete(self) -> None:
        """Reads the folder unless the last attempt at that succeeded."""
        if not self._is_whole:
            self.refresh()

    def refresh(self) -> None:
        """Raises OSError if the folder cannot be listed."""
        self._is_whole = False
        listing, known = self._walk(), self.listing
        if self._must_retry or (listing.files, listing.refused) != (known.files, known.refused):
            self._update(listing)
        self.listing, self._is_whole = listing, True
        pause = len(listing.files) // 100 * WALK_PAUSE_SECONDS_PER_100_FILES
        self._next_walk_at = time.monotonic() + pause

    def changes_since(self, bookmark: str | None) -> tuple[str, set[str]] | None:
        """Returns the next bookmark and the ids that have changed, or None if it cannot tell."""
        if bookmark is None:
            self.refresh()
            return self._bookmark(self._revisions[-1]), set()
        revision_id, _, folder_id = bookmark.partition("@")
        digest, _, number = revision_id.partition("-")
        since = Revision(int(number), digest, frozenset())
        if self._filled_folder_id is None:
            self._filled_folder_id = folder_id
        # A process that finds the folder as the last one left it need not parse anything.
        if not self._revisions and digest == self._digest(self._walk(), unopened=[]):
            return self._bookmark(since), set()
        self.refresh()
        numbers = [one.number for one in self._revisions if one.digest == digest]
        if not numbers:
            return None
        start = since.number if since.number in numbers else numbers[0]
        later = (one.changed_ids for one in self._revisions if one.number > start)
        return self._bookmark(self._revisions[-1]), set().union(*later)

    def _bookmark(self, revision: Revision) -> str:
        return f"{revision.digest}-{revision.number}@{self._filled_folder_id or ''}"

    def _walk(self) -> FolderListing:
        """Tells a folder whose files were deleted from the mount point of a missing volume."""
        listing = self._folder.walk()
        if listing.files:
            self._filled_folder_id = listing.folder_id
        elif self._filled_folder_id == listing.folder_id:
            self._filled_folder_id = ""
        elif self._filled_folder_id:
            raise OSError("an empty folder has taken its place, as when a volume is not mounted")
        return listing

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
        self.catalog, self.ids = after, list(after)
        unopened = [file.path for file in self.files.values() if file.state is None]
        self._must_retry = bool(unopened)

        last = self._revisions[-1] if self._revisions else None
        digest = self._digest(listing, unopened)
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

    def _digest(self, listing: FolderListing, unopened: list[str]) -> str:
        """A later release, size limit or user may get more out of the same files."""
        parts = chain(
            (VERSION, self._max_bytes, sorted(unopened)),
            sorted(listing.files.items()),
            sorted(listing.refused.items()),
        )
        digest = hashlib.blake2b(digest_size=12)
        for part in parts:
            digest.update(ascii(part).encode())
        return digest.hexdigest()
