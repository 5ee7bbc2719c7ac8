"""Defines what an adapter is and works with. Adapters import these from `gateway.plugin`."""
