"""Handles what all of Stripe's resources share: `expand[]`, cursor pagination and errors."""

import re
from collections.abc import Sequence

from gateway import plugin
from gateway.plugin import Fields, Get, ProviderAuthFailed, ProviderRateLimited, Response

API_VERSION = "2026-03-25.dahlia"
PAGE_SIZE = 100
_NEVER_EXPANDED = frozenset({"invoice_read", "dispute_read"})
_PERMISSION = re.compile(r"\b[a-z][a-z_]{1,80}_read\b")


class StripeApi(plugin.CursorAdapter):
    def headers(self) -> dict[str, str]:
        headers = {"Authorization": f"Bearer {self.account.api_key}", "Stripe-Version": API_VERSION}
        if account_id := self.account.settings.get("account_id"):
            headers["Stripe-Account"] = account_id
        return headers

    async def call(
        self, get: Get, path: str, *segments: str, expand: Sequence[str] = (), **params: object
    ) -> Response:
        """Calls Stripe. If the key may not read what is expanded, it asks again for ids alone."""
        if not self.account.base_url.endswith("/v1"):
            path = f"/v1{path}"
        response = await get(self.target(path, *segments, **params, expand=list(expand)))
        missing = self._missing_permissions(response)
        kept = [name for name in expand if name.endswith("payments")]  # They are the invoice's.
        if len(kept) < len(expand) and missing and _NEVER_EXPANDED.isdisjoint(_unprefixed(missing)):
            return await get(self.target(path, *segments, **params, expand=kept))
        return response

    async def fetch_all(
        self,
        get: Get,
        path: str,
        *segments: str,
        after: str | None = None,
        expand: Sequence[str] = (),
        **params: str,
    ) -> list[Fields]:
        """Fetches all of a list's records or raises, since a part would pass for the whole."""
        all_records: list[Fields] = []
        cursors = {after}
        while True:
            query = {"limit": PAGE_SIZE, "starting_after": after, **params}
            envelope = self.read_list(await self.call(get, path, *segments, expand=expand, **query))
            records = self.records(envelope, "data")
            all_records += records
            if not self.has_more(envelope):
                return all_records
            after = records[-1].id("id") if records else None
            if after is None or after in cursors:
                problem = "stopped short of the end of a list"
                raise plugin.ProviderBadResponse(self.source, problem, about_one_record=True)
            cursors.add(after)

    @staticmethod
    def has_more(envelope: Fields) -> bool:
        envelope.ignore("object", "url")
        return envelope.required("has_more", envelope.flag)

    # Errors

    def missing_parameter(self, response: Response) -> object:
        """Returns the parameter that names a missing record, if that is what went wrong."""
        is_missing = self._error_field(response, "code") == "resource_missing"
        return self._error_field(response, "param") if is_missing else None

    def is_not_found(self, answer: Response) -> bool:
        return answer.status == 404 or self._error_field(answer, "code") == "resource_missing"

    def refusal(self, answer: Response) -> plugin.ProviderError:
        trace_id = answer.trace_id
        if permissions := self._missing_permissions(answer):
            problem = f"has an API key that lacks the permission {', '.join(permissions)}"
            is_optional = _unprefixed(permissions) == {"dispute_read"}  # The mirror goes on.
            return ProviderAuthFailed(
                self.source, problem, trace_id=trace_id, about_one_record=is_optional
            )
        if self._error_field(answer, "code") == "rate_limit":
            problem = "asked the gateway to slow down"
            return ProviderRateLimited(self.source, problem, retry_after=1, trace_id=trace_id)
        return super().refusal(answer)

    def _missing_permissions(self, response: Response) -> list[str]:
        """Takes only the permissions' names from the message, which quotes a part of the key."""
        message = self._error_field(response, "message") if response.status == 403 else ""
        return list(dict.fromkeys(_PERMISSION.findall(str(message))))[:5]

    def _error_field(self, response: Response, key: str) -> object:
        is_refusal = 400 <= response.status < 500
        return self.dig(self.error_body(response), "error", key) if is_refusal else None


def _unprefixed(permissions: list[str]) -> set[str]:
    """Stripe names a permission as `rak_invoice_read` or as `invoice_read`."""
    return {name.removeprefix("rak_") for name in permissions}


def expandable_id(record: Fields, key: str) -> str | None:
    """Reads the id from a field that is either an id or, expanded, the record itself."""
    if not isinstance(record.json(key), dict):
        return record.id(key)
    native_id = record.child(key).id("id")
    if native_id is None:
        record.unreadable(key, "an id")
    return native_id


def is_complete(record: Fields, key: str) -> bool:
    """Tells whether an embedded list is there, with all of its records."""
    return StripeApi.dig(record.data, key, "has_more") is False


def is_truncated(record: Fields, key: str) -> bool:
    return StripeApi.dig(record.data, key, "has_more") is True
