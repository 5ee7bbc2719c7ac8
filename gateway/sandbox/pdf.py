"""Draws a bill, or lines of text, as a PDF of one page."""

import re
import zlib
from collections.abc import Iterable, Iterator, Mapping

from aiohttp import web

from gateway.sandbox.ledger import Bill

_MAX_LINES = 22
_LEFT, _RIGHT = 60, 535
_NARROW = {".": 0.278, "-": 0.333}
"""These are Helvetica's widths, in ems. Every digit has 0.556."""


def pdf_response(bill: Bill, number: str, prefix: str = "") -> web.Response:
    name = re.sub(r"[^A-Za-z0-9]", "_", prefix + number)
    headers = {"Content-Disposition": f'attachment; filename="{name}.pdf"'}
    body = _render(b"".join(_page_content(bill, number)), {})
    return web.Response(body=body, headers=headers, content_type="application/pdf")


def text_pdf(lines: Iterable[str], attachments: Mapping[str, bytes]) -> bytes:
    content = b"".join(_text(line, _LEFT, 760 - 20 * row) for row, line in enumerate(lines))
    return _render(content, attachments)


def _page_content(bill: Bill, number: str) -> Iterator[bytes]:
    party = bill.customer
    yield _text(f"Invoice {number}", _LEFT, 760, size=22)
    yield _text("A made-up sample", _LEFT, 740)
    address = (party.company, party.street, f"{party.postal_code} {party.city}, {party.country}")
    for row, text in enumerate(address):
        yield _text(text, _LEFT, 695 - 16 * row)
    for row, (label, at) in enumerate((("Issued", bill.issued_at), ("Due", bill.due_at))):
        if at:
            yield _text(label, 400, 695 - 16 * row) + _right_aligned(at.date(), 695 - 16 * row)
    items = [(f"{line.quantity} x {line.name}", line.net) for line in bill.lines[:_MAX_LINES]]
    y = 625
    for rows in (items, [("Net", bill.net), ("Tax", bill.tax)]):
        yield b"0.8 G %d %d m %d %d l S\n" % (_LEFT, y, _RIGHT, y)
        for label, amount in rows:
            y -= 20
            yield _text(label, _LEFT, y) + _right_aligned(bill.major(amount), y)
        y -= 12
    yield _text(f"Total: {bill.major(bill.total)} {bill.currency}", _LEFT, y - 20, size=15)


def _text(text: str, x: float, y: float, size: int = 11) -> bytes:
    encoded = text.encode("cp1252", "replace").hex().encode()
    return b"BT /F1 %d Tf %.1f %.1f Td <%b> Tj ET\n" % (size, x, y, encoded)


def _right_aligned(value: object, y: float) -> bytes:
    width = 11 * sum(_NARROW.get(character, 0.556) for character in str(value))
    return _text(str(value), _RIGHT - width, y)


def _render(content: bytes, attachments: Mapping[str, bytes]) -> bytes:
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R >>",
        b"<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        b"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 595 842] /Contents 4 0 R"
        b" /Resources << /Font << /F1 5 0 R >> >> >>",
        b"<< /Length %d >>\nstream\n%b\nendstream" % (len(content), content),
        b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
    ]
    names = b""
    for name, data in sorted(attachments.items()):
        packed, text = zlib.compress(data), name.encode()
        stream = b"<< /Type /EmbeddedFile /Filter /FlateDecode /Length %d >>\nstream\n%b\nendstream"
        objects.append(stream % (len(packed), packed))
        objects.append(b"<< /Type /Filespec /F (%b) /EF << /F %d 0 R >> >>" % (text, len(objects)))
        names += b"(%b) %d 0 R " % (text, len(objects))
    if names:
        embedded = b"/Names << /EmbeddedFiles << /Names [%b] >> >> >>" % names
        objects[0] = objects[0].removesuffix(b">>") + embedded
    body, table = b"%PDF-1.4\n", b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for index, item in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(body)
        body += b"%d 0 obj\n%b\nendobj\n" % (index, item)
    trailer = b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n"
    return body + table + trailer % (len(objects) + 1, len(body))
