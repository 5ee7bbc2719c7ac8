from gateway.providers.hyfin.adapter import Hyfin

__all__ = ["Hyfin"]
