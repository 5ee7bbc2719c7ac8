"""Building a statement takes SQLAlchemy longer than a database takes to run a small one."""

from functools import lru_cache

cached_statement = lru_cache(maxsize=64)
"""For a function that builds SQL from nothing but its arguments. What it gives may be an argument
of another, since SQLAlchemy's objects are immutable and are hashed by identity.
"""
