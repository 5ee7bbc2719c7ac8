"""Outgoing HTTP: budgets, rate limits, retries and deadlines. It knows nothing of invoices."""
