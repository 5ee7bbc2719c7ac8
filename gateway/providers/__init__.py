"""Holds a package for each built-in provider. `gateway.registry` adds those of plug-ins."""

from gateway.plugin.adapter import Adapter
from gateway.providers.aitronos import Aitronos
from gateway.providers.alguna import Alguna
from gateway.providers.easytools import EasyTools
from gateway.providers.hyfin import Hyfin
from gateway.providers.stripe import Stripe
from gateway.providers.tamio import Tamio

PROVIDERS: dict[str, type[Adapter]] = {
    adapter.name: adapter for adapter in (EasyTools, Hyfin, Tamio, Aitronos, Alguna, Stripe)
}
