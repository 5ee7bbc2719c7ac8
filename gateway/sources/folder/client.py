"""Responds to the calls of the files adapter from a folder, on a thread of its own."""

import asyncio
import sqlite3
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, TypeVar
from urllib.parse import parse_qsl, unquote

import msgspec

from gateway.config.settings import FolderSourceConfig
from gateway.infra.folder import Folder, describe_os_error
from gateway.infra.http.budget import CallBudget, CallRecord
from gateway.infra.http.errors import ProviderUnreachable
from gateway.infra.http.response import Response
from gateway.infra.http.throttle import Throttle
from gateway.model.errors import ProviderTimeout, pluralize
from gateway.sources.folder.catalog import CatalogEntry, CatalogProblem
from gateway.sources.folder.index import FolderIndex

T = TypeVar("T")

SUFFIXES = (".xml", ".pdf")
PAGE_SIZE = 200
CHUNK_BYTES = 256 * 1024
_NOT_FOUND = Response(404, b"", {})


@dataclass
class FileDownload:
    _file: BinaryIO
    headers: Mapping[str, str]

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        while chunk := await asyncio.to_thread(self._file.read, CHUNK_BYTES):
            yield chunk

    async def close(self) -> None:
        self._file.close()


class FolderClient:
    """Its calls cost nothing at a provider, so they use up no budget and no rate."""

    def __init__(self, settings: FolderSourceConfig, throttle: Throttle, max_bytes: int) -> None:
        self.throttle = throttle
        self.max_concurrency = throttle.policy.max_concurrency
        self._source = throttle.policy.source
        self._paid_folder = settings.paid_folder
        self._folder = Folder(str(settings.path), SUFFIXES, settings.ignore)
        self._index = FolderIndex(self._folder, settings.paid_folder, max_bytes)
        self._thread = ThreadPoolExecutor(1, "folder")

    async def get(self, budget: CallBudget, target: str) -> Response:
        return await self._call(budget, target, self._respond)

    async def download(
        self, budget: CallBudget, url: str, with_key: bool
    ) -> FileDownload | Response:
        return await self._call(budget, url, self._open_file)

    async def close(self) -> None:
        self._index.is_closing = True
        self._thread.submit(self._index.close)
        self._thread.shutdown(wait=False)

    async def _call(self, budget: CallBudget, target: str, work: Callable[[str], T]) -> T:
        """Waits for as long as files are being read, but not for a disk that hangs."""
        budget.check()
        began, seconds = time.perf_counter(), self.throttle.policy.timeout_seconds
        call = asyncio.get_running_loop().run_in_executor(self._thread, partial(work, target))
        try:
            while not call.done():
                opened = self._folder.opened_count
                await asyncio.wait([call], timeout=seconds)
                if not call.done() and opened == self._folder.opened_count:
                    problem = f"made no progress in its folder for {seconds:g} seconds"
                    raise ProviderTimeout(self._source, problem, retry_after=1)
            result = call.result()
        except OSError as error:
            problem = "cannot read its folder"
            raise ProviderUnreachable(self._source, describe_os_error(error), problem) from None
        except sqlite3.Error as error:
            problem = "cannot use its temporary file"
            raise ProviderUnreachable(self._source, str(error), problem) from None
        finally:
            call.cancel()
        if budget.records is not None:
            outcome = "404" if result is _NOT_FOUND else "200"
            ms = round((time.perf_counter() - began) * 1000, 1)
            budget.records.append(CallRecord(self._source, target, outcome, ms))
        return result

    # The rest runs on the folder's thread.

    def _respond(self, target: str) -> Response:
        path, _, query = target.partition("?")
        params, body = dict(parse_qsl(query)), None
        match path.split("/")[1:]:
            case ["invoices"]:
                body = self._page(params.get("after"))
            case ["invoices", native_id]:
                self._index.refresh_unless_recent()
                found = self._index.catalog.get(unquote(native_id))
                body = self._record(found) if found else None
            case ["changes"]:
                body = self._changes(params.get("since"))
            case ["report"]:
                body = self._report()
        return Response(200, msgspec.json.encode(body), {}) if body else _NOT_FOUND

    def _page(self, after: str | None) -> dict[str, Any]:
        index = self._index
        if after is None:  # The later pages go on through what this walk found.
            index.refresh()
        else:
            index.refresh_if_incomplete()
        start = bisect_right(index.ids, after or "")
        records = [self._record(index.catalog[id_]) for id_ in index.ids[start : start + PAGE_SIZE]]
        return {"invoices": records, "has_more": start + PAGE_SIZE < len(index.ids)}

    def _record(self, entry: CatalogEntry | CatalogProblem) -> dict[str, Any]:
        """Returns the JSON that the adapter maps and the mirror stores."""
        if isinstance(entry, CatalogProblem):
            return {"id": entry.id, "problem": entry.problem}
        return {
            "id": entry.id,
            "path": entry.file.name,
            "has_pdf": entry.pdf is not None,
            "is_paid": entry.is_paid,
            "original_id": entry.original_id,
            "corrections": list(map(self._correction, entry.corrections)),
            "document": msgspec.Raw(self._index.document(entry.file)),
        }

    def _correction(self, entry: CatalogEntry) -> dict[str, Any]:
        document = msgspec.json.decode(self._index.document(entry.file))
        document.pop("lines", None)
        return {
            "id": entry.id,
            "is_paid": entry.is_paid,
            "corrects_several": len(entry.corrected_ids) > 1,
            "document": document,
        }

    def _changes(self, since: str | None) -> dict[str, Any] | None:
        if (found := self._index.changes_since(since)) is None:
            return None
        bookmark, ids = found
        deleted = {id_ for id_ in ids if id_ not in self._index.catalog}
        return {"bookmark": bookmark, "changed": ids - deleted, "deleted": deleted}

    def _report(self) -> dict[str, Any]:
        self._index.refresh()
        problems = [one for one in self._index.catalog.values() if isinstance(one, CatalogProblem)]
        return {
            "counts": list(self._counts(sum(one.file_count for one in problems))),
            "problems": [{"problem": one.problem} for one in problems],
        }

    def _counts(self, unreadable: int) -> Iterator[str]:
        index = self._index
        invoices = [one for one in index.catalog.values() if isinstance(one, CatalogEntry)]
        ids = {entry.id for entry in invoices}
        read = sum(1 for file in index.files.values() if file.summary and file.summary.id in ids)
        plain_pdfs = len(index.files) + len(index.listing.refused) - read - unreadable
        passed_over = index.listing.passed_over + Counter({"plain PDF beside an XML": plain_pdfs})
        yield (
            f"{pluralize(read, 'file')} read, {passed_over.total():,} passed over, "
            f"{unreadable:,} unreadable"
        )
        paid = sum(1 for entry in invoices if entry.is_paid)
        under = f", of which {paid:,} under {self._paid_folder!r}" if self._paid_folder else ""
        yield pluralize(len(invoices), "invoice") + under
        yield from (f"passed over: {count:,} {why}" for why, count in sorted(passed_over.items()))

    def _open_file(self, url: str) -> FileDownload | Response:
        _, _, native_id, which = url.split("/")
        self._index.refresh()
        entry = self._index.catalog.get(unquote(native_id))
        file = (
            (entry.pdf if which == "pdf" else entry.file)
            if isinstance(entry, CatalogEntry)
            else None
        )
        if file is None or file.state is None:
            return _NOT_FOUND
        is_pdf = file.is_pdf or file.is_plain_pdf
        headers = {"content-type": "application/pdf" if is_pdf else "application/xml"}
        return FileDownload(self._folder.open(file.path, file.state), headers)
