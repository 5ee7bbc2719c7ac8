"""Selections made from the schema itself, so that they cover fields yet to be written."""

from graphql import get_named_type, is_leaf_type, is_union_type

from gateway.providers import PROVIDERS
from gateway.schema.definition import build_schema

SCHEMA = build_schema(PROVIDERS).core
VARIES_WITH_TIME = ("fetchedAt", "pdf")
RECORDS = ("Customer", "Transaction", "Order", "Correction")
LISTS_OF = {
    "Customer": ("invoices", "totals", "transactions", "orders", "corrections", "linkedCustomers"),
    "Order": ("invoices",),
}
"""These lead to other invoices than the one that is selected, and are left out."""


def is_staff_only(field):
    return field.description.startswith("Staff only.")


def every_field(type_name="Invoice", *, staff=True, without=()):
    """Each field once. A record that is not a part of this one is selected by its id alone."""
    type_ = SCHEMA.type_map[type_name]
    if is_union_type(type_):
        members = (member.name for member in type_.types)
        return " ".join(f"... on {name} {{ {every_field(name, staff=staff)} }}" for name in members)
    selections = ["__typename"]
    for name, field in type_.fields.items():
        inner = get_named_type(field.type)
        if (
            name in without
            or name in LISTS_OF.get(type_name, ())
            or (is_staff_only(field) and not staff)
        ):
            continue
        if is_leaf_type(inner):
            selections.append(name)
        else:
            is_edge = inner.name == "Invoice" or (inner.name in RECORDS and type_name != "Invoice")
            below = "__typename id" if is_edge else every_field(inner.name, staff=staff)
            below = "__typename name" if (type_name, name) == ("Customer", "source") else below
            selections.append(f"{name} {{ {below} }}")
    return " ".join(selections)


def leaves(value, path=()):
    """Each path in some JSON that holds no further values, with what it holds."""
    if isinstance(value, dict | list) and value:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*path, key))
    else:
        yield path, value
