"""Finds persisted documents by id: trusted ones from manifests, and automatic ones."""

import hashlib
from pathlib import Path
from typing import Literal

import msgspec
from cachetools import LRUCache

from gateway.config import ConfigError
from gateway.config.files import read_text
from gateway.config.settings import DocumentsConfig
from gateway.infra.cache.shared import SharedStore
from gateway.invoices.access import Caller
from gateway.model.errors import BadUserInput, Forbidden, PersistedQueryNotFound

AUTOMATIC_BYTES = 8_000_000
AUTOMATIC_SECONDS = 86_400
MAX_AUTOMATIC_LENGTH = 100_000
"""A longer document still runs, but is not remembered: anyone with a token can register one."""


class _ApolloOperation(msgspec.Struct):
    id: str
    body: str


class _ApolloManifest(msgspec.Struct):
    format: Literal["apollo-persisted-query-manifest"]
    version: Literal[1]
    operations: list[_ApolloOperation]


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class Documents:
    def __init__(self, settings: DocumentsConfig, store: SharedStore) -> None:
        self._store = store
        self._is_trusted_only = settings.customers_trusted_only
        self._trusted: dict[str, str] = {}
        for path in settings.manifests:
            for id_, text in _read_manifest(path).items():
                if self._trusted.setdefault(id_.removeprefix("sha256:"), text) != text:
                    raise ConfigError(path, id_, "another manifest has another text for this id")
        self._trusted_texts = frozenset(self._trusted.values())
        self._trusted = {_sha256(text): text for text in self._trusted_texts} | self._trusted
        self._automatic: LRUCache[str, str] = LRUCache(
            AUTOMATIC_BYTES, lambda text: len(text) + 200
        )

    def allow(self, text: str, caller: Caller) -> str:
        if self._is_trusted_only and not caller.is_staff and text not in self._trusted_texts:
            raise Forbidden("A customer's token may only run the trusted documents.")
        return text

    async def find(self, document_id: str, caller: Caller) -> str:
        key = document_id.removeprefix("sha256:")
        if key in self._trusted:
            return self._trusted[key]
        text = None
        if caller.is_staff or not self._is_trusted_only:
            text = self._automatic.get(key) or await self._shared(key)
        if text is None:
            raise PersistedQueryNotFound
        return text

    async def remember(self, text: str, digest: str) -> None:
        if _sha256(text) != digest and self._trusted.get(digest) != text:
            raise BadUserInput("`sha256Hash` is not the hash of `query`.")
        is_known = digest in self._automatic or digest in self._trusted
        if len(text) <= MAX_AUTOMATIC_LENGTH and not is_known:
            self._automatic[digest] = text
            await self._store.put(f"query:{digest}", text.encode(), 1, AUTOMATIC_SECONDS)

    async def _shared(self, digest: str) -> str | None:
        stored = (await self._store.get(f"query:{digest}")).value if len(digest) == 64 else None
        text = (stored or b"").decode(errors="replace")
        if not text or _sha256(text) != digest:
            return None
        self._automatic[digest] = text
        return text


def _read_manifest(path: Path) -> dict[str, str]:
    """Reads Apollo's format, or the map of ids to texts that Relay and graphql-codegen write."""
    try:
        data = msgspec.json.decode(read_text(path))
        if isinstance(data, dict) and "operations" in data and "format" in data:
            manifest = msgspec.convert(data, _ApolloManifest)
            return {operation.id: operation.body for operation in manifest.operations}
        return msgspec.convert(data, dict[str, str])
    except ValueError as error:
        problem = f"not an Apollo or Relay manifest ({error}); generate it again"
        raise ConfigError(path, "documents.manifests", problem) from None
