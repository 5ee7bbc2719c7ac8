"""Provides the tests that every provider must pass. Install invoice-gateway[testing] for it."""

import pytest

pytest.register_assert_rewrite(*(f"{__name__}.{name}" for name in ("client", "movements", "suite")))

from gateway.plugin.testing.suite import Expected, ProviderTests  # noqa: E402

__all__ = ["Expected", "ProviderTests"]
