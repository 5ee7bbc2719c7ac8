"""Makes HTTP calls within budgets, rate limits and deadlines. It knows nothing of invoices."""
