"""Native ids, and the global ids made of them.

Clients store global ids, so the format is fixed: unpadded base64url of the type, the source and
the native ids, joined by colons, with `%` and `:` escaped in each.
"""

import re
from base64 import b64decode, urlsafe_b64encode
from functools import lru_cache
from urllib.parse import unquote

from gateway.model.errors import BadUserInput, quoted

MAX_NATIVE_ID_LENGTH = 255
_MAX_GLOBAL_ID_LENGTH = 2048

# A server may decode %2F before it routes, so a dot segment is unsafe even when escaped.
_DOT_SEGMENT = re.compile(r"(^|[/\\])\.{1,2}($|[/\\])")


def is_native_id(text: str) -> bool:
    """Whether the text can stand, escaped, as one segment of a provider's URL."""
    return (
        0 < len(text) <= MAX_NATIVE_ID_LENGTH
        and text.isprintable()
        and not text.isspace()
        and ("." not in text or _DOT_SEGMENT.search(text) is None)
    )


def check_native_id(text: str) -> str:
    if not is_native_id(text):
        raise BadUserInput(
            f"{quoted(text)} is not a valid id: it must be 1 to {MAX_NATIVE_ID_LENGTH} printable "
            "characters, with no '.' or '..' path segment."
        )
    return text


def global_id(type_name: str, source: str, *native_ids: str) -> str:
    parts = [part.replace("%", "%25").replace(":", "%3A") for part in (source, *native_ids)]
    return urlsafe_b64encode(":".join((type_name, *parts)).encode()).rstrip(b"=").decode()


@lru_cache(maxsize=4096)  # Clients ask for the same ids again and again; about 1 MB when full.
def parse_global_id(type_name: str, text: str) -> tuple[str, str]:
    """The source and native id in a global id of the given type."""
    try:
        decoded = b64decode(text[:_MAX_GLOBAL_ID_LENGTH] + "==", b"-_").decode()
        _, source, native_id = map(unquote, decoded.split(":"))
    except ValueError:
        pass
    else:
        if is_native_id(native_id) and global_id(type_name, source, native_id) == text:
            return source, native_id
    raise BadUserInput(f"{quoted(text)} is not the id of any {type_name}.")
