import json

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tests.support.harness import AUTH, STAFF_KEY, bearer, gid, token

NUMBER = 'query Number { invoice(source: "hyfin", nativeId: "I1001") { number } }'


async def test_an_outage_fails_neither_probe_but_stopping_fails_readiness(start, sandbox):
    client = start(auth=AUTH)
    for simulator in sandbox.values():
        simulator.fail(503)
    for _ in range(6):
        await client.page(token=STAFF_KEY)
    assert [(await client.http.get(path)).status_code for path in ("/healthz", "/readyz")] == [
        200,
        200,
    ]
    client.gateway.draining.set()
    assert [(await client.http.get(path)).status_code for path in ("/healthz", "/readyz")] == [
        200,
        503,
    ]


async def test_metrics_count_what_happened_and_are_for_staff(start):
    client = start(auth=AUTH)
    for query in (NUMBER, NUMBER, "{ nope }"):
        await client.post(query, token=STAFF_KEY)
    await client.http.get("/some/secret/path")
    assert [
        (await client.http.get("/metrics", headers=bearer(t))).status_code for t in (None, token())
    ] == [401, 403]
    text = (await client.http.get("/metrics", headers=bearer(STAFF_KEY))).text
    assert set(text.splitlines()) >= {
        'gateway_requests_total{route="graphql",status="200"} 3.0',
        'gateway_requests_total{route="other",status="404"} 1.0',
        'gateway_errors_total{code="GRAPHQL_VALIDATION_FAILED"} 1.0',
        'gateway_provider_calls_total{outcome="2xx",source="hyfin"} 1.0',
        'gateway_provider_call_seconds_count{source="hyfin"} 1.0',
        'gateway_cache_reads_total{result="hit",source="hyfin"} 1.0',
        'gateway_cache_reads_total{result="miss",source="hyfin"} 1.0',
        'gateway_breaker_open{source="hyfin"} 0.0',
    }


async def test_each_cached_invoice_of_a_list_of_ids_counts_as_a_hit(start, sandbox):
    client = start()
    ids = [gid("Invoice", "hyfin", native_id) for native_id in list(sandbox["hyfin"].bills)[:3]]
    for _ in range(2):
        await client.post(f"{{ nodes(ids: {json.dumps(ids)}) {{ id }} }}")
    text = (await client.http.get("/metrics")).text
    assert 'gateway_cache_reads_total{result="hit",source="hyfin"} 3.0' in text.splitlines()


async def test_log_lines_carry_the_requests_id(client, sandbox, capsys):
    sandbox["hyfin"].fail(503, times=1)
    response = await client.post(NUMBER, headers={"x-request-id": "from-the-proxy"})
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [(line["event"], line["request_id"]) for line in lines] == [
        ("provider call", "from-the-proxy"),
        ("request", "from-the-proxy"),
    ]
    assert response.headers["x-request-id"] == "from-the-proxy"
    assert (
        '"'
        not in (await client.post(NUMBER, headers={"x-request-id": '"; x'})).headers["x-request-id"]
    )


async def test_tracing_records_spans_for_the_operation_and_its_provider_call(start, monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    await start(server={"tracing": True}).data(
        NUMBER, headers={"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01"}
    )
    call, operation = exporter.get_finished_spans()
    assert dict(operation.attributes) == {"graphql.operation.name": "Number"}
    assert dict(call.attributes) == {"gateway.source": "hyfin", "gateway.outcome": "200"}
    assert (call.parent.span_id, call.context.trace_id) == (
        operation.context.span_id,
        int("ab" * 16, 16),
    )
