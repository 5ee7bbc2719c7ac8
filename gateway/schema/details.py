"""Generates the `details` unions and their types from the records that providers declare."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, reduce
from inspect import cleandoc
from operator import or_
from typing import Annotated, Any, get_args, get_origin

import strawberry

from gateway.model import details, money
from gateway.plugin.adapter import Adapter
from gateway.schema.fields import IsStaff
from gateway.schema.money import Money

LINKED_DETAILS_DESCRIPTION = "What only this provider says about it. It may take a further call."

_UNIONS = {
    # For each type with `details`: the union's name, and the attribute of `DetailTypes`.
    "Invoice": ("ProviderDetails", "invoice"),
    "LineItem": ("LineItemDetails", "line"),
    "Customer": ("CustomerDetails", "customer"),
    "Transaction": ("TransactionDetails", "transaction"),
    "Order": ("OrderDetails", "order"),
    "Correction": ("CorrectionDetails", "correction"),
}


@dataclass
class Details:
    """The generated types extend it. As a field's type, it stands for that field's union."""

    _record: strawberry.Private[details.Details]

    @staticmethod
    def from_record(record: details.Details | None) -> "Details | None":
        return None if record is None else _object_type(type(record))(_record=record)


def details_union(type_name: str, adapters: Collection[type[Adapter]]) -> Any:
    """Returns the nullable union for a type's `details`, or None if no provider has any."""
    name, kind = _UNIONS[type_name]
    records = [getattr(adapter.detail_types, kind) for adapter in adapters]
    if not (members := [_object_type(record) for record in records if record]):
        return None
    description = f"What only its own provider says about the {kind}."
    return Annotated[reduce(or_, members), strawberry.union(name, description=description)] | None


@cache
def _object_type(record: type[details.Details]) -> type[Details]:
    fields = {declared.name: _field(declared) for declared in details.declared_fields(record)}
    generated = type(record.__name__, (Details,), {"__module__": __name__, **fields})
    return strawberry.type(generated, description=cleandoc(record.__doc__ or ""))


def _field(declared: details.DeclaredField) -> object:
    def resolve(root: Details) -> object:
        return _graphql_value(getattr(root._record, declared.name))

    is_public, description = declared.field.is_public, declared.field.description
    return strawberry.field(
        resolve,
        graphql_type=_graphql_type(declared.type) | None,
        description=description if is_public else f"Staff only. {description}",
        deprecation_reason=declared.field.deprecation_reason,
        permission_classes=[] if is_public else [IsStaff],
    )


def _graphql_type(type_: Any) -> Any:
    if get_origin(type_) is tuple:
        return list[_graphql_type(get_args(type_)[0])]  # type: ignore[misc]
    if isinstance(type_, type) and issubclass(type_, details.Details):
        return _object_type(type_)
    return Money if type_ is money.Money else type_


def _graphql_value(value: object) -> object:
    if isinstance(value, tuple):
        return list(map(_graphql_value, value))
    if isinstance(value, details.Details):
        return Details.from_record(value)
    return Money(value) if isinstance(value, money.Money) else value
