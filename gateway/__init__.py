"""One read-only GraphQL schema over six billing providers.

The names here and in `gateway.plugin` are the public ones. Every other module is internal.
"""

from gateway.config import Config, ConfigError, load_config
from gateway.invoices.access import Caller
from gateway.version import VERSION as __version__  # noqa: N811
from gateway.web.app import create_app

__all__ = ["Caller", "Config", "ConfigError", "__version__", "create_app", "load_config"]
