"""A one-page PDF of a bill, small and valid."""

from gateway.sandbox.ledger import Bill


def render(bill: Bill, number: str) -> bytes:
    rows = [f"Invoice {number}", "A made-up sample", "", f"For {bill.customer.company}", ""]
    rows += [f"{ln.quantity} x {ln.name}: {bill.major(ln.gross)}" for ln in bill.lines[:30]]
    rows += ["", f"Total: {bill.major(bill.total)} {bill.currency}"]
    text = b"".join(
        b"<%b> Tj T*\n" % row.encode("cp1252", "replace").hex().encode() for row in rows
    )
    content = b"BT /F1 12 Tf 18 TL 72 770 Td\n" + text + b"ET"
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R >>",
        b"<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        b"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 595 842] /Contents 4 0 R"
        b" /Resources << /Font << /F1 5 0 R >> >> >>",
        b"<< /Length %d >>\nstream\n%b\nendstream" % (len(content), content),
        b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
    ]
    body, table = b"%PDF-1.4\n", b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for index, item in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(body)
        body += b"%d 0 obj\n%b\nendobj\n" % (index, item)
    trailer = b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n"
    return body + table + trailer % (len(objects) + 1, len(body))
