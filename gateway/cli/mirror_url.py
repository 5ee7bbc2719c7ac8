"""`--mirror URL`."""

import os
from pathlib import Path

from gateway.config import ConfigError, load_config
from gateway.config.environment import MIRROR_VARIABLE
from gateway.config.types import normalize_database_url


def use_mirror(url: str) -> None:
    """The flag takes the place of the variable, which in turn wins over the file."""
    os.environ[MIRROR_VARIABLE] = _checked(url, "--mirror")


def mirror_url(path: str | None) -> str | None:
    """A whole address needs no configuration, of which none is left after the last source."""
    url = os.environ.get(MIRROR_VARIABLE, "")
    if url and (not url.startswith("sqlite:") or url.startswith("sqlite:////")):
        return _checked(url, MIRROR_VARIABLE)
    mirror = load_config(path).mirror
    return mirror.url.get_secret_value() if mirror else None


def _checked(url: str, origin: str) -> str:
    try:
        return normalize_database_url(url, Path())
    except ValueError as error:
        raise ConfigError(origin, error) from None


def no_mirror() -> ConfigError:
    return ConfigError(
        f"there is no mirror; pass --mirror invoices.db, set {MIRROR_VARIABLE}, or add [mirror]"
    )
