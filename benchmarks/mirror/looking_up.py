"""Looks invoices up at Tamio, one at a time, until its input ends. It then prints each p99.

It is a process of its own, since the sandbox's event loop is busy whenever the gateway syncs. The
first line of its input has the gateway's address, and a list of ids for each series of look-ups.
"""

import json
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from itertools import cycle
from threading import Event

QUERY = 'query($id: String!) { invoice(source: "tamio", nativeId: $id) { number raw } }'
PAUSE_SECONDS = 0.005


def p99(url: str, ids: list[str], has_ended: Event) -> float:
    connection, found = HTTPConnection(url.removeprefix("http://")), []
    for native_id in cycle(ids):
        body = json.dumps({"query": QUERY, "variables": {"id": native_id}}).encode()
        began = time.perf_counter()
        connection.request("POST", "/graphql", body, {"content-type": "application/json"})
        content = connection.getresponse().read()
        found.append((time.perf_counter() - began) * 1000)
        assert "errors" not in json.loads(content), content
        if has_ended.wait(PAUSE_SECONDS) and len(found) > 1:
            break
    return statistics.quantiles(found, n=100, method="inclusive")[98]


if __name__ == "__main__":
    (url, series), has_ended = json.loads(sys.stdin.readline()), Event()
    with ThreadPoolExecutor() as threads:
        running = [threads.submit(p99, url, ids, has_ended) for ids in series]
        sys.stdin.read()
        has_ended.set()
    print(json.dumps([one.result() for one in running]))
