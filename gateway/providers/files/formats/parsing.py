"""Parses XML from outsiders, in whatever encoding it was saved."""

import codecs
import re
from contextlib import suppress

from lxml import etree

from gateway.providers.files.document import UnreadableFile

Element = etree._Element

MAX_TAGS = 1_000_000
"""This allows some 20,000 lines. A tree of tiny elements takes thirty times its file's size."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # It begins with UTF-16's mark, so it comes first.
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (b"<\0\0\0", "utf-32-le"),
    (b"\0\0\0<", "utf-32-be"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]{1,40})""")
_DOCTYPE = re.compile(rb"(?:\s+|<\?.*?\?>|<!--.*?-->)*+<!DOCTYPE", re.DOTALL)
_PADDING = b" \t\r\n\0\x1a"
_POLISH_NAMESPACE = b"http://crd.gov.pl/"

# Do not add `collect_ids=False`: with it, libxml2 loads an external DTD in spite of the rest.
_PARSER = etree.XMLParser(
    encoding="utf-8",
    resolve_entities=False,
    load_dtd=False,
    no_network=True,
    huge_tree=True,  # An embedded attachment is one text node, which may exceed 10 MB.
    remove_blank_text=True,
    remove_comments=True,
    remove_pis=True,
)


def parse_xml(content: bytes) -> Element:
    content = _as_utf8(content).lstrip(codecs.BOM_UTF8 + _PADDING).rstrip(_PADDING)
    if not content.startswith(b"<"):
        raise UnreadableFile("is neither XML nor a PDF")
    if len(content) > MAX_TAGS and content.count(b"<") + content.count(b"=") > MAX_TAGS:
        raise UnreadableFile(f"has more than {MAX_TAGS:,} tags and attributes")
    if _DOCTYPE.match(content):
        raise UnreadableFile("has a DOCTYPE, which no e-invoice may have")
    try:
        return etree.fromstring(content, _PARSER)
    except etree.XMLSyntaxError as error:
        raise UnreadableFile(f"is damaged or incomplete XML, at line {error.lineno}") from None


def _as_utf8(content: bytes) -> bytes:
    """Trusts the bytes over the declaration, which an editor leaves as it was when it saves."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding, "replace").encode()
    with suppress(UnicodeError):
        content.decode()
        return content
    declared = _DECLARED_ENCODING.match(content)
    if declared and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError, UnicodeError):
            return content.decode(_latin1_as_cp1252(declared[1].decode())).encode()
    if not content.decode(errors="ignore").isascii():  # It is UTF-8 with some bytes damaged.
        return content.decode(errors="replace").encode()
    return content.decode(
        "cp1250" if _POLISH_NAMESPACE in content else "cp1252", "replace"
    ).encode()


def _latin1_as_cp1252(encoding: str) -> str:
    """What is called Latin-1 often has a euro sign or curly quotes, as browsers assume too."""
    return "cp1252" if codecs.lookup(encoding).name == "iso8859-1" else encoding
