"""Stands in for a provider's API where a source is a folder. It needs the `files` extra."""
