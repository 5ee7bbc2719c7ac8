"""Reads a file's bytes into a document, by its content. It needs the `files` extra."""

from gateway.providers.files.document import Document, NotAnInvoice, UnreadableFile, summarize
from gateway.providers.files.formats import cii, fa3, pdf, ubl
from gateway.providers.files.formats.parsing import parse_xml

_READERS = {
    ubl.INVOICE: ubl.read,
    ubl.CREDIT_NOTE: ubl.read,
    cii.ROOT: cii.read,
    fa3.ROOT: fa3.read,
}
_UNSUPPORTED = {
    "CrossIndustryDocument": "ZUGFeRD 1",
    "Faktura": "another KSeF schema than FA(3)",
}


def read_document(content: bytes, max_bytes: int) -> Document:
    """Raises UnreadableFile. `max_bytes` limits what is unpacked from a PDF."""
    if not content:
        raise UnreadableFile("is empty")
    return _read_pdf(content, max_bytes) if pdf.is_pdf(content) else _read_xml(content)


def _read_xml(content: bytes) -> Document:
    root = parse_xml(content)
    if read := _READERS.get(root.tag):
        return read(root)
    name = root.tag.rpartition("}")[2]
    if name in _UNSUPPORTED:
        raise UnreadableFile(f"is in {_UNSUPPORTED[name]}, which is not supported")
    raise NotAnInvoice(f"is not UBL, CII or FA(3): its root element is {root.tag[-120:]!r}")


def _read_pdf(content: bytes, max_bytes: int) -> Document:
    documents = []
    for attachment in pdf.xml_attachments(content, max_bytes):
        try:
            documents.append(_read_xml(attachment))
        except NotAnInvoice:
            continue
        except UnreadableFile as error:
            raise UnreadableFile(f"has an attachment that {error}") from None
    if not documents:
        raise NotAnInvoice("is a PDF without an e-invoice inside")
    if len(documents) > 1 and len(set(map(summarize, documents))) > 1:
        raise UnreadableFile("has several invoices attached, which differ")
    return documents[0]
