"""Defines the configuration's keys, and loads and validates them."""

from gateway.config.errors import ConfigError
from gateway.config.loading import load_config
from gateway.config.settings import Config

__all__ = ["Config", "ConfigError", "load_config"]
