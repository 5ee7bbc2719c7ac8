"""Defines the types of the settings that are addresses: URLs, origins, proxies and hosts."""

import re
from ipaddress import ip_address
from typing import Annotated, Any

import httpx
from pydantic import AfterValidator, BeforeValidator, SecretStr

from gateway.config.types import CaFile, Secret, Section, checked_by
from gateway.model.setting_values import PaymentUrlTemplate

_APP_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://[\w.*~\[\]:-]+", re.ASCII)
_HOST = re.compile(r"[\w.-]+|[0-9a-f:.]+", re.ASCII)


def is_loopback(host: str) -> bool:
    try:
        address = ip_address(host.strip("[]"))
    except ValueError:
        return host.lower().rstrip(".") == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def is_local_url(url: str) -> bool:
    return is_loopback(httpx.URL(url).host)


def _parse_http_url(text: str) -> httpx.URL | None:
    """Returns None unless the text is an HTTP address that a connection could be made to."""
    try:
        url = httpx.URL(text)
        url.raw_host.decode().encode("idna")  # Refuses an empty or an overlong label.
        is_valid = url.scheme in ("http", "https") and url.host
    except (httpx.InvalidURL, ValueError):
        return None
    has_valid_port = url.port is None or 0 < url.port < 65_536
    return url if is_valid and has_valid_port and text.isprintable() and " " not in text else None


def is_url(text: str) -> bool:
    url = _parse_http_url(text)
    return url is not None and not url.userinfo


def _check_url(text: str) -> str:
    url = _parse_http_url(text)
    if url is None:
        raise ValueError("write a whole address, such as https://api.example.com")
    if url.userinfo:
        raise ValueError("leave the user name and password out of the address")
    return text


def _normalize_base_url(text: str) -> str:
    if "?" in text or "#" in text:
        raise ValueError("leave the query and the fragment out of the address")
    return text.rstrip("/")


def _check_payment_url(text: str) -> None:
    _check_url(PaymentUrlTemplate(text).fill("1", "1") or "")


def _normalize_origin(text: str) -> str:
    """Spells an origin as a browser's `Origin` does. An app's web view has its own scheme."""
    text = text.lower()
    if text in ("*", "file://"):
        return text
    text = text.rstrip("/")
    if text.startswith(("http:", "https:")):
        url = httpx.URL(_normalize_base_url(_check_url(text)))
        if url.path == "/":
            return f"{url.scheme}://{url.netloc.decode()}"
    elif _APP_ORIGIN.fullmatch(text):
        return text
    raise ValueError(
        "an origin has a scheme, a host and no path: write https://app.example.com "
        "or capacitor://localhost"
    )


def _normalize_proxy(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value()
    if text.lower().startswith("socks"):
        raise ValueError("SOCKS is not supported; name an HTTP proxy")
    url = _parse_http_url(text)
    if url is None or url.raw_path != b"/" or url.fragment:
        raise ValueError(
            "write it as http://proxy.example.com:3128, or with user:password@ before the host, "
            "percent-encoded"
        )
    return SecretStr(str(url))


def _normalize_host(text: str) -> str:
    """Accepts `host`, `host:port` or `*.domain`, and drops a scheme before it."""
    name = re.sub(r"^https?://", "", text.lower()).rstrip("/")
    wildcard = "*." if name.startswith("*.") else ""
    url = _parse_http_url(f"http://{name.removeprefix(wildcard)}")
    host = url.raw_host.decode().removesuffix(".") if url else ""
    if not (url and _HOST.fullmatch(host)) or any(mark in name for mark in "/?#@"):
        raise ValueError("write a host alone, such as files.example.com or *.example.com")
    port = re.search(r":\d+$", name)
    return wildcard + (f"[{host}]" if ":" in host else host) + (port[0] if port else "")


def _split_list(value: Any) -> Any:
    """Splits text into a list, since an environment variable can hold only text."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


Url = Annotated[str, AfterValidator(_check_url)]
BaseUrl = Annotated[Url, AfterValidator(_normalize_base_url)]
PaymentUrl = Annotated[str, checked_by(_check_payment_url)]
Origin = Annotated[str, AfterValidator(_normalize_origin)]
ProxyUrl = Annotated[Secret, AfterValidator(_normalize_proxy)]
DownloadHosts = Annotated[
    list[Annotated[str, AfterValidator(_normalize_host)]], BeforeValidator(_split_list)
]


class NetworkSettings(Section):
    """Holds the keys that say how a source or a token issuer is reached."""

    proxy: ProxyUrl | None = None
    ca_file: CaFile | None = None
