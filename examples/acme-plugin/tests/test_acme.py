from datetime import date

import pytest
from acme_server import serving

from gateway.plugin.testing import Expected, ProviderTests


class TestAcme(ProviderTests):
    @pytest.fixture
    def source(self):
        with serving() as settings:
            yield settings

    @pytest.fixture
    def invoices(self):
        history = [("RECEIVED", "15.00", date(2026, 3, 9)), ("CREDITED", "5.00", date(2026, 4, 2))]
        part_paid = Expected(
            "inv_4", "ISSUED", "EUR", "120.50", "100.50", date(2026, 3, 4), "ada", True
        )
        return [
            Expected("inv_5", "DRAFT", "EUR", "99.00", "99.00", date(2026, 3, 5), "ada", False),
            part_paid._replace(movements=history),
            Expected("inv_3", "ISSUED", "JPY", "5000", "5000", date(2026, 3, 3), "bo", True),
            Expected("inv_2", "VOID", "EUR", "7.00", "0.00", date(2026, 3, 2), "bo", True),
            Expected("inv_1", "ISSUED", "EUR", "19.99", "0.00", date(2026, 3, 1), "ada", True),
        ]
