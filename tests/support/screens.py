"""The queries of a finance screen."""

from tests.support import reports

PAGE = """query($first: Int! = 20, $after: String, $last: Int, $before: String, $where: InvoiceFilter, $order: InvoiceOrder) {
    invoices(first: $first, after: $after, last: $last, before: $before, filter: $where, orderBy: $order) {
        totalCount edges { cursor node { nativeId source { name } } } sourceErrors { source code }
        pageInfo { hasNextPage hasPreviousPage startCursor endCursor } } }"""
CHANGES = """query($since: String, $first: Int! = 100) { changes(since: $since, first: $first) {
    changed { id paymentStatus isOverdue } removedIds cursor hasMore sourceErrors { source code } } }"""
EXPORT = """query($where: InvoiceFilter, $order: InvoiceOrder, $format: ExportFormat! = CSV, $rows: ExportRows! = INVOICES,
    $from: Date, $to: Date, $locale: String) {
    export(filter: $where, orderBy: $order, format: $format, rows: $rows, from: $from, to: $to, locale: $locale) { url expiresAt } }"""


def keys_of(page):
    return [(edge["node"]["source"]["name"], edge["node"]["nativeId"]) for edge in page["edges"]]


async def page(client, token=None, **variables):
    return (await client.data(PAGE, variables, token=token))["invoices"]


async def forward(client, size=100, **options):
    """Every key, by paging from the start."""
    pages = [await page(client, first=size, **options)]
    while pages[-1]["pageInfo"]["hasNextPage"]:
        pages.append(
            await page(client, first=size, after=pages[-1]["pageInfo"]["endCursor"], **options)
        )
    keys = [key for one in pages for key in keys_of(one)]
    assert {one["totalCount"] for one in pages} == {len(keys)}
    return keys


async def backward(client, size=100, **options):
    pages = [await page(client, last=size, **options)]
    while pages[0]["pageInfo"]["hasPreviousPage"]:
        pages.insert(
            0, await page(client, last=size, before=pages[0]["pageInfo"]["startCursor"], **options)
        )
    return [key for one in pages for key in keys_of(one)]


async def activity(client, where=None, by=(), first_day=None, last_day=None, token=None):
    query = f"""query($where: InvoiceFilter, $by: [ActivityDimension!]!, $from: Date, $to: Date) {{
        activity(filter: $where, groupBy: $by, from: $from, to: $to) {{ {reports.ACTIVITY} }} }}"""
    variables = {"where": where, "by": list(by), "from": first_day, "to": last_day}
    return (await client.data(query, variables, token=token))["activity"]


async def taxes(client, where=None, token=None):
    query = f"query($where: InvoiceFilter) {{ taxes(filter: $where) {{ {reports.TAXES} }} }}"
    return (await client.data(query, {"where": where}, token=token))["taxes"]


async def totals(client, where=None, by=(), top=None, token=None):
    query = f"""query($where: InvoiceFilter, $by: [TotalsDimension!]!, $top: TotalsTop) {{
        totals(filter: $where, groupBy: $by, top: $top) {{ {reports.TOTALS} }} }}"""
    return (await client.data(query, {"where": where, "by": list(by), "top": top}, token=token))[
        "totals"
    ]


async def customers(client, size=100, token=None, **variables):
    query = """query($first: Int!, $after: String, $search: String, $sources: [String!]) {
        customers(first: $first, after: $after, search: $search, sources: $sources) {
            totalCount nodes { id name email } pageInfo { hasNextPage endCursor } } }"""
    found, after = [], None
    while True:
        one = (await client.data(query, {"first": size, "after": after, **variables}, token=token))[
            "customers"
        ]
        found, after = found + one["nodes"], one["pageInfo"]["endCursor"]
        if not one["pageInfo"]["hasNextPage"]:
            assert one["totalCount"] == len(found)
            return found


async def download(client, token=None, **variables):
    link = (await client.data(EXPORT, variables, token=token))["export"]
    return await client.http.get(link["url"])


class Phone:
    """A client that keeps its own copy."""

    def __init__(self, token=None):
        self.token, self.cursor, self.invoices, self.removed = token, None, {}, []

    async def step(self, client, size=100):
        variables = {"since": self.cursor, "first": size}
        answer = (await client.data(CHANGES, variables, token=self.token))["changes"]
        assert len(answer["changed"]) + len(answer["removedIds"]) <= size
        self.invoices |= {invoice["id"]: invoice for invoice in answer["changed"]}
        for id_ in answer["removedIds"]:
            self.invoices.pop(id_, None)
        self.cursor, self.removed = answer["cursor"], self.removed + answer["removedIds"]
        return answer

    async def catch_up(self, client, size=100):
        """Gives the ids that were sent as changed."""
        answers = [await self.step(client, size)]
        while answers[-1]["hasMore"]:
            answers.append(await self.step(client, size))
        return [invoice["id"] for answer in answers for invoice in answer["changed"]]
