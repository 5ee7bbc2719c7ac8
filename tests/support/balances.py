"""Asks for balances, ageing and taxes, and gives their amounts in minor units."""

from typing import NamedTuple

from tests.support.reports import units

CHANGES = ("billed", "creditsApplied", "paymentsApplied", "writtenOff", "voided", "adjusted")
AGES = ("NOT_OVERDUE", "DAYS_1_30", "DAYS_31_60", "DAYS_61_90", "OVER_90")

_STATE = "isComplete sourceErrors { source code message }"
_WHOSE = "currency direction source customer { id name } customerEmail"
_AMOUNTS = " ".join(f"{name} {{ minorUnits }}" for name in ("opening", *CHANGES, "closing"))
BALANCES = f"""query($from: Date, $to: Date, $where: InvoiceFilter, $by: [BalanceDimension!]) {{
    balances(from: $from, to: $to, filter: $where, groupBy: $by) {{
        {_STATE} groups {{ {_WHOSE} year quarter month {_AMOUNTS} }} }} }}"""
AGEING = f"""query($on: Date, $where: InvoiceFilter, $by: [AgeingDimension!], $top: Int) {{
    ageing(on: $on, filter: $where, groupBy: $by, top: $top) {{ {_STATE} groups {{
        {_WHOSE} count amountDue {{ minorUnits }} buckets {{ age count amountDue {{ minorUnits }} }} }} }} }}"""
TAXES = f"""query($from: Date, $to: Date, $where: InvoiceFilter, $by: [TaxDimension!], $net: Boolean) {{
    taxes(from: $from, to: $to, filter: $where, groupBy: $by, netOfCredits: $net) {{ {_STATE} groups {{
        currency direction source country year quarter month rate isReverseCharge isTaxExempt
        netAmount {{ minorUnits }} taxAmount {{ minorUnits }} }} }} }}"""


class Report(NamedTuple):
    groups: list
    errors: list

    @property
    def undecided_sources(self):
        assert {error["code"] for error in self.errors} <= {"UNDECIDED"}
        return {error["source"] for error in self.errors}

    @property
    def messages(self):
        return " ".join(error["message"] for error in self.errors)

    def of(self, *names):
        return [tuple(group[name] for name in names) for group in self.groups]


def _in_minor_units(value):
    if isinstance(value, list):
        return [_in_minor_units(item) for item in value]
    if not isinstance(value, dict):
        return value
    return (
        units(value) if "minorUnits" in value else {k: _in_minor_units(v) for k, v in value.items()}
    )


async def _ask(client, query, variables, token):
    for name in variables.keys() & {"from", "to", "on"}:
        variables[name] = variables[name] and str(variables[name])
    (result,) = (await client.data(query, variables, token=token)).values()
    assert result["isComplete"] == (not result["sourceErrors"])
    return Report(_in_minor_units(result["groups"]), result["sourceErrors"])


async def balances(client, first_day=None, last_day=None, by=None, where=None, token=None):
    """Also checks each group's equation."""
    variables = {"from": first_day, "to": last_day, "by": by, "where": where}
    report = await _ask(client, BALANCES, variables, token)
    for opening, billed, *lowering, adjusted, closing in report.of("opening", *CHANGES, "closing"):
        assert opening + billed - sum(lowering) + adjusted == closing
    return report


async def ageing(client, on=None, by=None, where=None, top=None, token=None):
    """Also checks that a complete report's buckets add up."""
    report = await _ask(client, AGEING, {"on": on, "by": by, "where": where, "top": top}, token)
    for group in report.groups:
        assert tuple(bucket["age"] for bucket in group["buckets"]) == AGES
        for name in () if report.errors else ("count", "amountDue"):
            assert sum(bucket[name] for bucket in group["buckets"]) == group[name]
    return report


async def taxes(client, first_day=None, last_day=None, by=None, where=None, net=None, token=None):
    variables = {"from": first_day, "to": last_day, "by": by, "where": where, "net": net}
    return await _ask(client, TAXES, variables, token)


def due_by_age(group):
    return {one["age"]: one["amountDue"] for one in group["buckets"] if one["count"]}
