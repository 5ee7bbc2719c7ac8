"""A mock of Acme Billing. Run this file to serve it on port 8900."""

import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread
from urllib.parse import parse_qsl, urlsplit

API_KEY, WORKSPACE = "made-up-key", "north"
PAGE_SIZE = 2
PAID_AT = "2026-03-09T10:00:00Z"
CREDIT_NOTES = {
    "inv_4": [
        {"id": "cn_1", "number": "C-1", "currency": "EUR", "amount": 500, "issued_on": "2026-04-02"}
    ]
}


def invoice(number, state, customer, currency, total, paid, issued_on):
    credited = sum(note["amount"] for note in CREDIT_NOTES.get(f"inv_{number}", ()))
    attempts = [
        {"id": f"pay_{number}a", "state": "declined", "amount": paid, "paid_at": None},
        {"id": f"pay_{number}b", "state": "settled", "amount": paid, "paid_at": PAID_AT},
    ]
    return {
        "id": f"inv_{number}",
        "number": f"A-{number}",
        "state": state,
        "currency": currency,
        "total": total,
        "paid": paid,
        "open": total - paid - credited,
        "payments": attempts if paid else [],
        "issued_on": issued_on,
        "due_on": "2026-04-30",
        "customer": {"id": customer, "name": customer.title()},
        "lines": [{"text": "Anvils", "amount": total}],
        "project": "Canyon",
        "margin": 300,
    }


INVOICES = [
    invoice(5, "draft", "ada", "EUR", 9900, 0, "2026-03-05"),
    invoice(4, "sent", "ada", "EUR", 12050, 1500, "2026-03-04"),
    invoice(3, "sent", "bo", "JPY", 5000, 0, "2026-03-03"),
    invoice(2, "withdrawn", "bo", "EUR", 700, 0, "2026-03-02"),
    invoice(1, "sent", "ada", "EUR", 1999, 1999, "2026-03-01"),
]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, data = self.answer()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(data).encode())

    def answer(self):
        credentials = (self.headers["Authorization"], self.headers["Acme-Workspace"])
        if credentials != (f"Bearer {API_KEY}", WORKSPACE):
            return 401, {"error": "Unknown key"}
        url = urlsplit(self.path)
        if url.path == "/invoices":
            query = dict(parse_qsl(url.query))
            rows = [
                one for one in INVOICES if query.get("customer") in (None, one["customer"]["id"])
            ]
            end = int(query["page"]) * PAGE_SIZE
            return 200, {"invoices": rows[end - PAGE_SIZE : end], "has_more": end < len(rows)}
        if url.path.endswith("/credit-notes"):
            return 200, {"credit_notes": CREDIT_NOTES.get(url.path.split("/")[2], [])}
        found = [one for one in INVOICES if url.path == f"/invoices/{one['id']}"]
        return (200, found[0]) if found else (404, {"error": "No such invoice"})

    def log_message(self, *_):
        pass


@contextmanager
def serving(port=0):
    """Gives the `[sources.NAME]` table of a gateway that reads it."""
    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield {"provider": "acme", "base_url": url, "api_key": API_KEY, "workspace": WORKSPACE}
        finally:
            server.shutdown()


if __name__ == "__main__":
    with serving(8900):
        Event().wait()
