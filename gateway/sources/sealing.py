"""Encrypts cursors and links, so that clients can neither read nor alter them."""

from base64 import b64decode, urlsafe_b64encode
from contextlib import suppress
from typing import Any

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


class Sealer:
    """AES-SIV needs no nonce, so the same content gives the same token, and ETags keep working."""

    def __init__(self, *secrets: bytes) -> None:
        """The first secret seals, and each of them opens."""
        self._ciphers = [_cipher(secret) for secret in secrets]

    def seal(self, content: object, purpose: bytes) -> str:
        return _text(self._ciphers[0].encrypt(msgspec.msgpack.encode(content), [purpose]))

    def open(self, token: str, purpose: bytes, shape: Any) -> Any:
        """Returns the content as `shape`, or None unless the token was made for `purpose`."""
        with suppress(ValueError):
            sealed = b64decode(token + "==", b"-_")
            for cipher in self._ciphers if _text(sealed) == token else ():
                with suppress(InvalidTag):
                    return msgspec.msgpack.decode(cipher.decrypt(sealed, [purpose]), type=shape)
        return None


def _cipher(secret: bytes) -> AESSIV:
    key = HKDF(SHA256(), length=64, salt=None, info=b"invoice-gateway tokens").derive(secret)
    return AESSIV(key)


def _text(sealed: bytes) -> str:
    return urlsafe_b64encode(sealed).rstrip(b"=").decode()
