from gateway.sandbox.aitronos import TRACE_ID
from tests.support.harness import first


async def test_usage_lines_keep_their_fractions_and_large_counts(client, sandbox):
    bill = first(sandbox["aitronos"])
    line = bill.lines[0]
    line.name, line.quantity, line.unit_price = "Large model, input", 3_000, 40
    invoice = await client.invoice(
        "aitronos",
        bill.id,
        """direction lineItems { taxRate unitPrice { amount minorUnits }
            details { ... on AitronosLineDetails { inputTokens } } }""",
    )
    assert invoice["direction"] == "PAYABLE"
    assert invoice["lineItems"][0] == {
        "taxRate": "8.1",
        "unitPrice": {"amount": "0.0004", "minorUnits": None},
        "details": {"inputTokens": "3000000000"},
    }


async def test_an_error_carries_the_trace_id(client, sandbox):
    sandbox["aitronos"].fail(403)
    _, (error,) = await client.try_invoice("aitronos", "inv_1", "id")
    assert (error["extensions"]["code"], error["extensions"]["traceId"]) == (
        "PROVIDER_AUTH_FAILED",
        TRACE_ID,
    )
