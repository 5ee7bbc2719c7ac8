"""Providers that answer well, but not with what they hold."""

from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field


@contextmanager
def holding(simulator, bills):
    """Has a simulator answer from other bills, and leaves no trace in timestamps or events."""
    own, simulator.bills = simulator.bills, bills
    simulator._cache.clear()
    try:
        yield
    finally:
        simulator.bills = own
        simulator._cache.clear()


@contextmanager
def emptied(simulator, keep=0):
    """The account has no events, and only its first `keep` invoices."""
    events = getattr(simulator, "events", [])
    logged = list(events)
    events.clear()
    try:
        with holding(simulator, dict(list(simulator.bills.items())[:keep])):
            yield
    finally:
        events.extend(logged)


@dataclass
class StaleReplica:
    reads_left: int
    bills: dict
    served: set = field(default_factory=set)
    """The invoices of which a look-up was stale."""


def serve_stale(simulator, reads):
    """Answers so many look-ups of invoices that change from now on with their present state."""
    replica = StaleReplica(reads, deepcopy(simulator.bills))

    async def intercept(request):
        native_id = request.path.rpartition("/")[2]
        if replica.reads_left and replica.bills.get(native_id) != simulator.bills.get(native_id):
            replica.reads_left -= 1
            replica.served.add(native_id)
            with holding(simulator, replica.bills):
                return simulator.respond(request)
        return None

    simulator.intercept = intercept
    return replica
