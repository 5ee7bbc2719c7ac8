"""Unpacks the XML that a Factur-X or ZUGFeRD PDF has attached."""

import dataclasses
from io import BytesIO

import pypdf
from pypdf.errors import FileNotDecryptedError, LimitReachedError

from gateway.providers.files.document import UnreadableFile

_STANDARD_NAMES = frozenset({"factur-x.xml", "zugferd-invoice.xml", "xrechnung.xml"})
_HEADER_WITHIN_BYTES = 1024
_OUTPUT_LIMITS = [
    field.name
    for field in dataclasses.fields(pypdf.Configuration)
    if field.name.endswith("_maximum_output_length")
]
"""pypdf has a limit for each kind of compression."""


def is_pdf(content: bytes) -> bool:
    before, header, _ = content[:_HEADER_WITHIN_BYTES].partition(b"%PDF-")
    return bool(header) and b"<" not in before


def xml_attachments(content: bytes, max_bytes: int) -> list[bytes]:
    """Returns the attachments that have a standard name, or else all that are named `.xml`."""
    limits = dict.fromkeys(_OUTPUT_LIMITS, max_bytes)
    try:
        # Without this, pypdf would hand a stream that claims to be an image to another program.
        with pypdf.apply_configuration(None, jbig2dec_binary=None, **limits):
            return _unpack(pypdf.PdfReader(BytesIO(content)), max_bytes)
    except FileNotDecryptedError:
        raise UnreadableFile("is a PDF that needs a password") from None
    except LimitReachedError:
        raise UnreadableFile(f"is a PDF that unpacks to more than {max_bytes:,} bytes") from None
    except Exception:  # pypdf raises errors of many types for a damaged file.
        raise UnreadableFile("is a damaged or incomplete PDF") from None


def _unpack(reader: pypdf.PdfReader, max_bytes: int) -> list[bytes]:
    standard, others = [], []
    for attachment in reader.attachment_list:
        names = {str(name).lower() for name in (attachment.name, attachment.alternative_name)}
        if names & _STANDARD_NAMES:
            standard.append(attachment)
        elif any(name.endswith(".xml") for name in names):
            others.append(attachment)
    contents = []
    for attachment in standard or others:
        contents.append(attachment.content)
        if sum(map(len, contents)) > max_bytes:
            raise LimitReachedError
    return contents
