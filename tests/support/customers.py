"""Customers who log in by email."""

from dataclasses import replace

from tests.support.harness import AUTH, first, token

BY_EMAIL = AUTH | {"jwt": AUTH["jwt"] | {"match_email": True}}


def person(simulator, number, first_name):
    native_id = simulator.profile.make_id("customer", number)
    return replace(first(simulator).customer, id=native_id, first_name=first_name)


def login(party):
    return token(email=party.email, email_verified=True)


def ids(*bills):
    return {bill.id for bill in bills}


def change_address_silently(simulator, bills):
    """No timestamp moves, and no event is logged."""
    moved = replace(bills[0].customer, last_name="Moved")
    for bill in bills:
        bill.customer = moved
    simulator.load(list(simulator.bills.values()))
    simulator._serial += 100
    return moved
