"""Logs, metrics and traces. None of them ever holds a secret or a customer's data."""
