"""Logs, metrics and traces, and helpers that keep the event loop observable and responsive."""
