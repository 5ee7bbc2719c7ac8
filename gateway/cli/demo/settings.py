"""The demo's configuration and its two credentials. They guard only made-up invoices."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from joserfc import jwt
from joserfc.jwk import OctKey

from gateway.sandbox.business import Business

STAFF_TOKEN = "demo-staff-token"
_LOGIN = {"issuer": "demo", "audience": "demo", "secret": "made-up-secret-that-signs-demo-tokens"}
_EXPIRY = datetime(2100, 1, 1, tzinfo=UTC)
"""Fixed, so that a token which was pasted somewhere outlasts a restart."""
_UNLIMITED = {"rate_limit": "none", "sync_calls_per_day": 1_000_000_000}


def settings(business: Business, folder: Path | None) -> dict[str, Any]:
    """For `Config.model_validate`. The mirror is kept in `folder`, and None means no mirror."""
    return {
        "sources": {name: source | _UNLIMITED for name, source in business.sources().items()},
        "auth": {"anonymous": True, "keys": [{"name": "demo", "key": STAFF_TOKEN}], "jwt": _LOGIN},
        "mirror": {"url": str(folder / "invoices.db")} if folder else None,
    }


def customer_token(business: Business) -> str:
    """It names the customer by ids, which unlike an email address needs no mirror."""
    claims = {
        "iss": _LOGIN["issuer"],
        "aud": _LOGIN["audience"],
        "exp": int(_EXPIRY.timestamp()),
        "invoice_customers": {name: party.id for name, party in business.regular.items()},
    }
    return jwt.encode({"alg": "HS256"}, claims, OctKey.import_key(_LOGIN["secret"]))


def customer_name(business: Business) -> str:
    return next(iter(business.regular.values())).company
