from gateway.providers.alguna.adapter import Alguna

__all__ = ["Alguna"]
