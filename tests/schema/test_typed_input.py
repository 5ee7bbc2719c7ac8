"""Input means what the person meant, or gets an error that names the argument and the fix."""

import pytest
from graphql import (
    Undefined,
    get_named_type,
    is_input_object_type,
    is_leaf_type,
    is_non_null_type,
    is_object_type,
)

from tests.support.harness import AUTH, STAFF_KEY, call_count, codes, first, gid, token
from tests.support.selections import SCHEMA

TYPES = [type_ for name, type_ in SCHEMA.type_map.items() if not name.startswith("__")]
FIELDS = {
    f"{type_.name}.{name}": field
    for type_ in filter(is_object_type, TYPES)
    for name, field in type_.fields.items()
}
RANGES = {
    "from": ("to", "2026-03-02", "2026-03-01"),
    "issuedFrom": ("issuedTo", "2026-03-02", "2026-03-01"),
    "dueFrom": ("dueTo", "2026-03-02", "2026-03-01"),
    "totalMin": ("totalMax", "0", "-0.01"),
}


@pytest.fixture
def size():
    return 8


@pytest.fixture
async def mirrored(start, tmp_path):
    mirror = {"url": f"sqlite:///{tmp_path}/invoices.db", "sync": False}
    client = start("tamio", mirror=mirror)
    await client.sync()
    return client


def places(arguments, template="%s"):
    """Yields each set of arguments or input fields, with the text that leads to it."""
    yield arguments, template
    for name, argument in arguments.items():
        if is_input_object_type(type_ := get_named_type(argument.type)):
            yield from places(type_.fields, template % f"{name}: {{ %s }}")


def query_of(place, arguments, sandbox, selection=None):
    """Returns a query for a field of Query, Customer or Money."""
    parent, name = place.split(".")
    bill = first(sandbox["tamio"])
    field = f"{name}({arguments})" if arguments else name
    if not is_leaf_type(get_named_type(FIELDS[place].type)):
        field += f" {{ {selection or '__typename'} }}"
    customer = gid("Customer", "tamio", bill.customer.id)
    return {
        "Query": "{ %s }",
        "Customer": f'{{ customer(id: "{customer}") {{ %s }} }}',
        "Money": f'{{ invoice(source: "tamio", nativeId: "{bill.id}") {{ total {{ %s }} }} }}',
    }[parent] % field


def refusal(body):
    assert codes(body) == ["BAD_USER_INPUT"], body
    return body["errors"][0]["message"]


def test_every_argument_and_input_field_with_a_default_is_nullable():
    inputs = {type_.name: type_.fields for type_ in filter(is_input_object_type, TYPES)}
    defaulted = {
        f"{place} {name}": value.type
        for place, values in (inputs | {place: f.args for place, f in FIELDS.items()}).items()
        for name, value in values.items()
        if value.default_value is not Undefined
    }
    assert {"Query.changes first", "InvoiceOrder direction"} <= defaulted.keys()
    assert [place for place, type_ in defaulted.items() if is_non_null_type(type_)] == []


async def test_null_for_any_optional_argument_means_its_default(mirrored, sandbox):
    selections = {
        "nodes": "nodes { __typename } totalCount",
        "groups": "groups { currency }",
        "changed": "changed { id }",
    }
    for place, field in FIELDS.items():
        if any(argument.default_value is not Undefined for argument in field.args.values()):
            has = getattr(get_named_type(field.type), "fields", ())
            selection = " ".join(text for name, text in selections.items() if name in has)
            nulls = ", ".join(f"{name}: null" for name in field.args)
            with_nulls, without = (query_of(place, one, sandbox, selection) for one in (nulls, ""))
            assert await mirrored.data(with_nulls) == await mirrored.data(without), place


async def test_a_null_direction_format_and_rows_mean_their_defaults(mirrored):
    async def exported(arguments):
        link = await mirrored.data(f"{{ export({arguments}) {{ url }} }}")
        return (await mirrored.http.get(link["export"]["url"])).text

    assert await exported(
        'orderBy: { field: TOTAL, direction: null }, format: null, rows: null, locale: " "'
    ) == await exported("orderBy: { field: TOTAL, direction: DESC }, format: CSV, rows: INVOICES")


async def test_a_null_first_beside_last_pages_backward(mirrored):
    query = (
        "query($first: Int, $last: Int) { invoices(first: $first, last: $last) { nodes { id } } }"
    )
    everything = (await mirrored.data(query, {"first": 100}))["invoices"]["nodes"]
    last_two = await mirrored.data(query, {"first": None, "last": 2})
    assert last_two["invoices"]["nodes"] == everything[-2:]


async def test_every_range_that_ends_before_it_begins_is_refused(mirrored, sandbox):
    tried = set()
    for place, field in FIELDS.items():
        for arguments, template in places(field.args):
            for low in RANGES.keys() & arguments.keys():
                high, low_value, high_value = RANGES[low]
                reversed_range = template % f'{low}: "{low_value}", {high}: "{high_value}"'
                message = refusal(await mirrored.ask(query_of(place, reversed_range, sandbox)))
                assert all(word in message for word in (f"`{low}`", f"`{high}`", "Swap")), place
                tried.add((place, low))
    assert {("Query.activity", "from"), ("Customer.orders", "totalMin")} <= tried


@pytest.mark.parametrize("blank", ["", " \t", "\u00a0\u200b"])
async def test_blank_text_is_no_filter_and_needs_no_mirror(start, blank):
    client = start("tamio")
    where = dict.fromkeys(("customerEmail", "search", "numberContains", "currency"), blank)
    assert (await client.page(where=where)).keys == (await client.page()).keys != []


async def test_spaces_around_any_text_are_trimmed(mirrored, sandbox):
    bill = first(sandbox["tamio"])
    fields = "id number issueDate customer { id email } total { amount currency }"
    invoice = await mirrored.invoice(" tamio ", f" {bill.id}\n", fields)

    def pasted(text):
        return f" \u202a{text}\u202c\u00a0"

    where = {
        "sources": [pasted("tamio")],
        "customerIds": [pasted(invoice["customer"]["id"])],
        "customerEmail": pasted(invoice["customer"]["email"]),
        "numberContains": pasted(invoice["number"]),
        "search": pasted(invoice["number"]),
        "currency": pasted(invoice["total"]["currency"]),
        "totalMin": pasted(invoice["total"]["amount"]),
        "issuedFrom": pasted(invoice["issueDate"]),
    }
    assert await mirrored.all_keys(where=where) == [("tamio", bill.id)]
    node = await mirrored.data(
        "query($id: ID!) { node(id: $id) { id } }", {"id": pasted(invoice["id"])}
    )
    assert node == {"node": {"id": invoice["id"]}}


@pytest.mark.parametrize("copied", ["mailto:{}", "MAILTO:{}", "<{}>", '"Figment, Ada" <{}>'])
async def test_an_address_may_be_copied_from_a_link_or_a_mail(mirrored, sandbox, copied):
    bill = first(sandbox["tamio"])
    email = (await mirrored.invoice("tamio", bill.id, "customer { email }"))["customer"]["email"]

    found = await mirrored.all_keys(where={"customerEmail": copied.format(email)})

    assert ("tamio", bill.id) in found
    assert found == await mirrored.all_keys(where={"customerEmail": email})


@pytest.mark.parametrize("email", ["", " "])
async def test_a_tokens_blank_address_matches_nobody(start, tmp_path, email):
    mirror = {"url": f"sqlite:///{tmp_path}/invoices.db", "sync": False}
    auth = AUTH | {"jwt": AUTH["jwt"] | {"match_email": True}}
    client = start("tamio", auth=auth, mirror=mirror)
    await client.sync()
    blank = token(email=email, email_verified=True)
    assert (await client.page(where={"customerEmail": email}, token=blank)).keys == []


@pytest.mark.parametrize(
    ("argument", "field"),
    [
        ("source", 'invoice(source: "Tamio", nativeId: "1")'),
        ("sources", 'invoices(filter: { sources: ["TAMIO"] })'),
        ("sources", 'totals(filter: { sources: ["tamoi"] })'),
        ("sources", 'transactions(filter: { invoice: { sources: ["Tamio"] } })'),
        ("sources", 'customers(sources: ["Tamio"])'),
        ("id", f'node(id: "{gid("Invoice", "Tamio", "1")}")'),
        ("id", f'customer(id: "{gid("Customer", "Tamio", "1")}")'),
        ("ids", f'nodes(ids: ["{gid("Invoice", "Tamio", "1")}"])'),
        ("customerIds", f'ageing(filter: {{ customerIds: ["{gid("Customer", "Tamio", "1")}"] }})'),
    ],
)
async def test_a_misspelt_source_is_refused_with_the_near_name(mirrored, argument, field):
    message = refusal(await mirrored.ask(f"{{ {field} {{ __typename }} }}"))
    assert (message.startswith(f"`{argument}`"), message.endswith("mean 'tamio'?")) == (True, True)


async def test_only_a_source_that_the_caller_may_read_is_suggested(start):
    client = start("tamio", "stripe", auth=AUTH)
    query = '{ invoices(filter: { sources: ["Stripe"] }) { __typename } }'
    elsewhere = token(invoice_customers={"tamio": "1"})
    assert "'stripe'" in refusal(await client.ask(query, token=STAFF_KEY))
    assert "stripe" not in refusal(await client.ask(query, token=elsewhere))


INVOICE_ID, CUSTOMER_ID = gid("Invoice", "tamio", "77"), gid("Customer", "tamio", "1")


@pytest.mark.parametrize(
    ("argument", "fix", "field"),
    [
        ("nativeId", "provider's own id", 'invoice(source: "tamio", nativeId: "")'),
        ("nativeId", "provider's own id", 'invoice(source: "tamio", nativeId: " ")'),
        ("nativeId", "'77'", f'invoice(source: "tamio", nativeId: "{INVOICE_ID}")'),
        ("id", "not a `nativeId`", 'node(id: "")'),
        ("id", "`customer`", f'node(id: "{CUSTOMER_ID}")'),
        ("ids", "not a `nativeId`", 'nodes(ids: ["77"])'),
        ("id", "`customer { id }`", f'customer(id: "{INVOICE_ID}")'),
        ("customerIds", "not a `nativeId`", 'totals(filter: { customerIds: ["cus_1"] })'),
        ("currency", "EUR", 'totals(filter: { currency: "€" })'),
        ("after", "unchanged", 'invoices(after: "2")'),
    ],
)
async def test_a_bad_value_is_refused_with_its_argument_and_a_fix(
    client, sandbox, argument, fix, field
):
    message = refusal(await client.ask(f"{{ {field} {{ __typename }} }}"))
    assert (message.startswith(f"`{argument}`"), fix in message) == (True, True)
    assert call_count(sandbox) == 0
