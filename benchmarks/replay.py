"""The sandbox's EasyTools answers, rendered beforehand, so that the provider costs little."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gateway.sandbox.easytools import EasyToolsSimulator
from gateway.sandbox.ledger import Bill
from gateway.sandbox.wire import to_json

_HEAD = b"HTTP/1.1 %b\r\nContent-Type: application/json\r\n%bContent-Length: %d\r\n\r\n"
_NOT_FOUND = _HEAD % (b"404 Not Found", b"", 0)

Change = Callable[[bytes], tuple[bytes, bytes]]
"""From a body to further header lines and another body."""


def with_lines(bill: Bill, count: int) -> Bill:
    bill.lines = [replace(bill.lines[0], quantity=number % 7 + 1) for number in range(count)]
    return bill


class Replay:
    def __init__(self, shop: EasyToolsSimulator, change: Change | None = None) -> None:
        self.calls = 0
        self.latency = 0.0
        self._answers = {}
        for native_id in shop.bills:
            body = to_json(shop.invoice({"include": "customer"}, native_id))
            headers, body = change(body) if change else (b"", body)
            path = f"/api/v1/invoices/{native_id}?include=customer"
            self._answers[path.encode()] = _HEAD % (b"200 OK", headers, len(body)) + body

    async def start(self) -> str:
        """Gives the base URL."""
        replay, loop = self, asyncio.get_running_loop()

        class Connection(asyncio.Protocol):
            def connection_made(self, transport: Any) -> None:
                self.transport, self.unread = transport, b""

            def data_received(self, data: bytes) -> None:
                *requests, self.unread = (self.unread + data).split(b"\r\n\r\n")
                for request in requests:
                    replay.calls += 1
                    response = replay._answers.get(request.split(b" ", 2)[1], _NOT_FOUND)
                    if replay.latency:
                        loop.call_later(replay.latency, self.transport.write, response)
                    else:
                        self.transport.write(response)

        self._server = await loop.create_server(Connection, "127.0.0.1", 0)
        return f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}/api/v1"
