"""Keeps data between requests: in memory, and in Redis where replicas share it."""
