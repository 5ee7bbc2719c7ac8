from gateway.providers.easytools.adapter import EasyTools

__all__ = ["EasyTools"]
