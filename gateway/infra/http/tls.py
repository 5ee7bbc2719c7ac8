"""Loads the trusted certificate authorities. Each ValueError names its cause and the fix."""

import os
import re
import ssl
from functools import lru_cache
from pathlib import Path

import httpx

_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "SSLKEYLOGFILE")
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)


def tls_context(ca_file: Path | None = None) -> ssl.SSLContext:
    """Returns a context that trusts the usual authorities, and those in `ca_file` as well."""
    extra = read_certificates(ca_file) if ca_file else None
    return _load_context(extra, *map(os.environ.get, _VARIABLES))


def read_certificates(path: Path) -> str | bytes:
    """Returns PEM as text and DER as bytes, which is how `ssl` tells them apart."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror})") from None
    # PEM is ASCII, so without its NULs a file in UTF-16 reads the same.
    blocks = _PEM.findall(data.replace(b"\0", b""))
    lines = (line.strip() for block in blocks for line in block.splitlines())
    certificates = b"\n".join(filter(None, lines)).decode("ascii", "ignore") or data
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificates)
    except (ssl.SSLError, ValueError):
        raise ValueError(f"{path} holds no certificate; give the CA's, as PEM or DER") from None
    return certificates


@lru_cache(maxsize=32)  # Loading the usual authorities takes 30 ms.
def _load_context(
    extra: str | bytes | None, file: str | None, folders: str | None, key_log: str | None
) -> ssl.SSLContext:
    if folders and not file and not any(map(os.path.isdir, folders.split(os.pathsep))):
        raise ValueError(f"SSL_CERT_DIR: there is no folder {folders}; correct or unset it")
    try:
        context = httpx.create_ssl_context()
    except ssl.SSLError:
        raise ValueError(f"SSL_CERT_FILE: {file} holds no PEM certificate") from None
    except OSError as error:
        is_key_log = key_log and error.filename == key_log
        name, path = ("SSLKEYLOGFILE", key_log) if is_key_log else ("SSL_CERT_FILE", file)
        problem = f"{path} cannot be opened ({error.strerror}); correct or unset it"
        raise ValueError(f"{name}: {problem}") from None
    if extra:
        context.load_verify_locations(cadata=extra)
    return context
