"""Runs the real gateway and adapters on a simulated business, with an example app."""
