from gateway.sandbox.stripe.simulator import StripeSimulator
from gateway.sandbox.stripe.terms import CreditNote, Terms

__all__ = ["CreditNote", "StripeSimulator", "Terms"]
