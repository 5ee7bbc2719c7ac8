"""Pure work that thousands of sandboxes and gateways would repeat, done once in each process."""

from functools import partial
from threading import Lock

from cachetools import LRUCache, cached
from cachetools.keys import hashkey

from gateway.execution import operations
from gateway.mirror.storage import database
from gateway.sandbox import simulator
from gateway.sandbox.ledger import Bill, Line, Transfer


def _remembering(function, key=hashkey):
    return cached(LRUCache(256), key, Lock())(function)


def remember_ledgers(monkeypatch):
    """Each simulator gets a copy of its own, which is much quicker to make."""
    generate = _remembering(
        simulator.generate, lambda profile, count, seed, _now: (profile, count, seed)
    )
    monkeypatch.setattr(simulator, "generate", lambda *given: list(map(_copy, generate(*given))))


def _copy(bill):
    return Bill(
        *(bill.id, bill.serial, bill.customer, bill.currency),
        [Line(line.name, line.quantity, line.unit_price, line.tax_percent) for line in bill.lines],
        *(bill.state, bill.created_at, bill.updated_at, bill.issued_at, bill.due_at),
        [Transfer(payment.id, payment.amount, payment.at) for payment in bill.payments],
        [Transfer(refund.id, refund.amount, refund.at) for refund in bill.refunds],
        bill.corrects,
    )


def remember_documents(monkeypatch):
    """A text is parsed once under the same limits, and validated once against each schema."""
    validate = _remembering(
        operations.validation_errors, lambda schema, tree: (schema, tree.loc.source.body)
    )
    monkeypatch.setattr(operations, "parse", _remembering(operations.parse))
    monkeypatch.setattr(operations, "validation_errors", validate)


def remember_statements(monkeypatch):
    """SQL is compiled once for each kind of database, and not once for each engine."""
    options = {"compiled_cache": _Statements()}
    create_engine = partial(database.create_engine, execution_options=options)
    monkeypatch.setattr(database, "create_engine", create_engine)


class _Statements(dict):
    """SQLAlchemy's keys begin with the dialect, of which each engine has an instance of its own."""

    def get(self, key):
        return super().get((key[0].name, *key[1:]))

    def __setitem__(self, key, compiled):
        super().__setitem__((key[0].name, *key[1:]), compiled)
