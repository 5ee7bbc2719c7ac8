"""Says why a connection failed. A library's own message is not used: it may quote a password."""

import errno
import os
import socket
import ssl
from collections.abc import Iterator

_UNKNOWN_ISSUER_CODES = frozenset({2, 18, 19, 20, 21})
"""These are OpenSSL's X509_V_ERR codes for an unknown issuer."""


class DependencyFailed(Exception):
    """Something that the gateway needs cannot be used. The text says why, and holds no secret."""


def network_cause(error: BaseException, ca_setting: str = "ca_file") -> str | None:
    """Returns None unless the error, or one that led to it, is a network error."""
    for found in _exception_chain(error):
        # Types are compared exactly, since a library's subclass may lack OpenSSL's attributes.
        if type(found) is ssl.SSLCertVerificationError:
            detail = found.verify_message.rstrip(".")
            if found.verify_code in _UNKNOWN_ISSUER_CODES:
                return f"its certificate is not trusted ({detail}); name its CA in {ca_setting}"
            return f"its certificate is not valid ({detail})"
        if type(found) is ssl.SSLError:
            return f"the TLS handshake failed ({found.reason}); check the scheme and the port"
        if isinstance(found, socket.gaierror):
            return "DNS does not resolve its host name"
    return next(filter(None, map(_socket_cause, _exception_chain(error))), None)


def _socket_cause(error: BaseException) -> str | None:
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if not isinstance(error, OSError) or isinstance(error, ssl.SSLError):
        return None
    # For a host with several addresses, asyncio keeps only the text of their errors.
    if error.errno == errno.ECONNREFUSED or f"[Errno {errno.ECONNREFUSED}]" in str(error):
        return "the connection was refused"
    return f"the connection failed ({os.strerror(error.errno)})" if error.errno else None


def _exception_chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
