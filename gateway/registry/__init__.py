"""Finds, validates and isolates the adapters of plug-ins."""
