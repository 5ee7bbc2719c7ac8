"""Holds a package for each built-in provider. `discovery` adds the plug-ins."""

from gateway.plugin.adapter import Adapter
from gateway.providers.aitronos.adapter import Aitronos
from gateway.providers.alguna.adapter import Alguna
from gateway.providers.easytools.adapter import EasyTools
from gateway.providers.files.adapter import Files
from gateway.providers.hyfin.adapter import Hyfin
from gateway.providers.stripe.adapter import Stripe
from gateway.providers.tamio.adapter import Tamio

PROVIDERS: dict[str, type[Adapter]] = {
    adapter.name: adapter for adapter in (EasyTools, Hyfin, Tamio, Aitronos, Alguna, Stripe, Files)
}
