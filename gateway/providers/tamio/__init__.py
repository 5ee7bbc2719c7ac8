from gateway.providers.tamio.adapter import Tamio

__all__ = ["Tamio"]
