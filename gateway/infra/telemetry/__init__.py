"""Writes logs, metrics and traces, none of which may hold a secret."""
