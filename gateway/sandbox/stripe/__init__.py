from gateway.sandbox.stripe.objects import CreditNote, Terms
from gateway.sandbox.stripe.simulator import StripeSimulator

__all__ = ["CreditNote", "StripeSimulator", "Terms"]
