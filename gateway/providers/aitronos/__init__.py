from gateway.providers.aitronos.adapter import Aitronos

__all__ = ["Aitronos"]
