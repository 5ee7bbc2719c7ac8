"""Validates what a plug-in declares. Each function raises ValueError with what to change."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin

from gateway.model.details import Details, StaffField, declared_fields
from gateway.model.enums import Direction, InvoiceKind, InvoiceStatus
from gateway.model.records import Part
from gateway.model.setting_values import Rate
from gateway.plugin.account import Setting
from gateway.plugin.adapter import (
    Adapter,
    CursorAdapter,
    DetailTypes,
    FeedAdapter,
    OffsetAdapter,
    SortedAdapter,
)
from gateway.plugin.fields import DETAIL_TYPES
from gateway.providers.isolation import ASYNC_METHODS

_BASES = (SortedAdapter, OffsetAdapter, CursorAdapter, FeedAdapter)
_TYPE_NAME = re.compile(r"[A-Z][A-Za-z0-9_]*")
_SNAKE_CASE = re.compile(r"[a-z][a-z0-9_]*")


def _collection_of(container: type, item: type) -> Callable[[Any], bool]:
    def is_valid(value: Any) -> bool:
        is_collection = isinstance(value, container) and not isinstance(value, str)
        return is_collection and all(isinstance(one, item) for one in value)

    return is_valid


_ATTRIBUTES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "description": (lambda value: isinstance(value, str) and bool(value), "a sentence"),
    "default_base_url": (lambda value: value is None or isinstance(value, str), "text or None"),
    "default_rate_limit": (lambda value: isinstance(value, str), "text"),
    "default_download_hosts": (_collection_of(Sequence, str), "a tuple of host names"),
    "calls_per_day": (lambda value: value is None or type(value) is int, "a number or None"),
    "calls_per_payment": (lambda value: type(value) is int, "a number"),
    "direction": (lambda value: isinstance(value, Direction), "a Direction"),
    "kinds": (_collection_of(frozenset, InvoiceKind), "a frozenset of InvoiceKind"),
    "statuses_without_pdf": (
        _collection_of(frozenset, InvoiceStatus),
        "a frozenset of InvoiceStatus",
    ),
    "unsupported": (_collection_of(frozenset, Part), "a frozenset of Part"),
    "settings": (_collection_of(Sequence, Setting), "a tuple of Setting"),
    "detail_types": (lambda value: isinstance(value, DetailTypes), "a DetailTypes"),
}


def validate_adapter(adapter: object, name: str) -> type[Adapter]:
    if not (isinstance(adapter, type) and issubclass(adapter, _BASES)):
        bases = ", ".join(base.__name__ for base in _BASES)
        raise ValueError(f"its entry point must name a class that extends one of {bases}")
    class_name = adapter.__name__
    if inspect.isabstract(adapter):
        raise ValueError(f"{class_name} lacks {', '.join(sorted(adapter.__abstractmethods__))}")
    if getattr(adapter, "name", None) != name:
        raise ValueError(f"{class_name}.name must be {name!r}, as its entry point is")
    for attribute, (is_valid, expected) in _ATTRIBUTES.items():
        if not is_valid(getattr(adapter, attribute, None)):
            raise ValueError(f"{class_name}.{attribute} must be {expected}")
    for member in ASYNC_METHODS:
        method = getattr(adapter, member, None)
        if method and not inspect.iscoroutinefunction(inspect.unwrap(method)):
            raise ValueError(f"{class_name}.{member} must be async")
    if adapter.signs_webhooks and adapter.verify_webhook is Adapter.verify_webhook:
        raise ValueError(f"{class_name} signs webhooks, but lacks verify_webhook")
    if adapter.has_event_log and adapter.changes is Adapter.changes:
        raise ValueError(f"{class_name} has an event log, but lacks changes")
    try:
        Rate.parse(adapter.default_rate_limit)
    except ValueError as error:
        raise ValueError(f"{class_name}.default_rate_limit: {error}") from None
    for setting in adapter.settings:
        if not _SNAKE_CASE.fullmatch(str(setting.key)):
            raise ValueError(f"write its setting {setting.key!r} in snake_case")
    detail_records(adapter)
    return adapter


def detail_records(adapter: type[Adapter]) -> dict[str, type[Details]]:
    """Returns every record that the adapter's `details` fields lead to, by GraphQL type name."""
    records: dict[str, type[Details]] = {}

    def visit(record: Any, ancestors: tuple[type, ...]) -> None:
        if not (isinstance(record, type) and issubclass(record, Details)):
            raise ValueError(f"{record!r} in {adapter.__name__}.detail_types must extend Details")
        if record in ancestors:
            raise ValueError(f"{record.__name__} must not hold itself")
        if records.setdefault(record.__name__, record) is not record:
            raise ValueError(f"two of its types are named {record.__name__}; rename one")
        for nested in _nested_records(record):
            visit(nested, (*ancestors, record))

    for record in filter(None, adapter.detail_types):
        visit(record, ())
    return records


def _nested_records(record: type[Details]) -> list[type[Details]]:
    class_name, nested = record.__name__, []
    if not _TYPE_NAME.fullmatch(class_name):
        raise ValueError(
            f"the name of its type {class_name} must be in ASCII, and start with a capital"
        )
    try:
        fields = list(declared_fields(record))
    except (ValueError, TypeError, NameError):
        fields = []
    if not fields or not all(isinstance(field, StaffField) for _, _, field in fields):
        form = "Annotated[T | None, StaffField(...)], or with PublicField"
        raise ValueError(f"{class_name} must have fields, each declared as {form}")
    for name, type_, _ in fields:
        if not _SNAKE_CASE.fullmatch(name):
            raise ValueError(f"write {class_name}.{name} in snake_case")
        item = get_args(type_)[0] if get_origin(type_) is tuple else type_
        if isinstance(item, type) and issubclass(item, Details):
            nested.append(item)
        elif type_ not in DETAIL_TYPES:
            raise ValueError(f"{class_name}.{name} has a type that details cannot hold: {type_!r}")
    return nested
