"""Reads a provider's JSON leniently: a bad field gives None and a warning, not a lost invoice."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, tzinfo
from decimal import Decimal
from functools import cache
from itertools import repeat
from typing import Any, TypeVar, Unpack, get_args, get_origin

from gateway.infra.http.lenient_json import has_damage
from gateway.model.details import BigInt, Details, Json, declared_fields
from gateway.model.enums import InvoiceStatus, WarningCode
from gateway.model.errors import ProviderBadResponse, quoted
from gateway.model.folding import DAMAGE
from gateway.model.ids import is_native_id
from gateway.model.money import (
    ASSUMED_DIGITS,
    EXACT,
    ISO_DIGITS,
    Money,
    is_currency_code,
    to_decimal,
    trimmed,
)
from gateway.model.records import NO_PARTS, Address, DataWarning, Part, Parts, Period, Warnings
from gateway.model.settlement import Settlement, SettlementInput, settle
from gateway.plugin.account import Account
from gateway.plugin.parsing import (
    is_placeholder_date,
    parse_country,
    parse_date,
    parse_time,
    status_key,
)

T = TypeVar("T")
D = TypeVar("D", bound=Details)

MAX_WARNINGS = 50
_INT_32 = range(-(2**31), 2**31)


@dataclass(slots=True)
class RecordContext:
    """Holds what the nested objects of one record share while it is read."""

    account: Account
    in_minor_units: bool
    is_large: bool = False
    warnings: list[DataWarning] = field(default_factory=list)
    unreadable: set[str] = field(default_factory=set)


class Fields:
    """Reads one JSON object. Absent, null and empty all read as None, without a warning."""

    __slots__ = ("_context", "_currency", "_data", "_digits", "_path")

    def __init__(
        self,
        data: Mapping[str, Any],
        context: RecordContext,
        path: str = "",
        currency: str | None = None,
        digits: int = ASSUMED_DIGITS,
    ) -> None:
        self._data = data
        self._context = context
        self._path = path
        self._currency = currency
        self._digits = digits

    def __contains__(self, key: str) -> bool:
        return key in self._data

    @property
    def data(self) -> Mapping[str, Any]:
        return self._data

    @property
    def is_large(self) -> bool:
        """Tells whether this is from a response that takes too long to map on the event loop."""
        return self._context.is_large

    def __bool__(self) -> bool:
        return bool(self._data)

    # Warnings and failures

    @property
    def warnings(self) -> Warnings:
        return tuple(self._context.warnings)

    def warn(self, code: WarningCode, message: str) -> None:
        warning, warnings = DataWarning(code, message), self._context.warnings
        if len(warnings) < MAX_WARNINGS and warning not in warnings:
            warnings.append(warning)

    def unreadable(self, key: str, expected: str) -> Any:
        """Warns that a field is unreadable, and returns the None that stands for it.

        The value stays out of the message: customers read warnings, and it may be staff-only.
        """
        self._context.unreadable.add(self._path + key)
        self.warn(WarningCode.UNREADABLE_FIELD, f"Expected {expected} in {self._path}{key}.")

    def is_unreadable(self, key: str) -> bool:
        """Tells whether an earlier read of the field failed."""
        return self._path + key in self._context.unreadable

    def unreadable_parts(self, paths: Mapping[str, Part]) -> Parts:
        """Returns the parts whose fields have failed so far. `paths` maps fields to parts."""
        failed = self._context.unreadable
        return frozenset(paths[path] for path in failed if path in paths) if failed else NO_PARTS

    def required(self, key: str, read: Callable[[str], T | None]) -> T:
        value = read(key)
        if value is None:
            raise ProviderBadResponse(
                self._context.account.source,
                f"sent a record without a readable {self._path}{key}",
                about_one_record=True,
            )
        return value

    def is_given(self, key: str) -> bool:
        return self._data.get(key) not in (None, "")

    def ignore(self, *keys: str) -> None:
        """Marks documented fields that are left out on purpose, so `check` does not list them."""
        for key in keys:
            self._data.get(key)

    # Single values

    def json(self, key: str) -> Any:
        return self._data.get(key)

    def any_json(self, key: str) -> Any:
        """Reads a value of any shape that is passed on whole, and warns if it is damaged."""
        value = self._data.get(key)
        if value and has_damage(value):
            self._warn_of_damage(key)
        return value

    def text(self, key: str) -> str | None:
        value = self._data.get(key)
        if type(value) is not str:
            return None if value is None else self.unreadable(key, "text")
        if DAMAGE in value:
            self._warn_of_damage(key)
        return value or None

    def label(self, key: str) -> str | None:
        """Reads text that may come as a whole number, such as an invoice's number."""
        value = self._data.get(key)
        return str(value) if type(value) is int else self.text(key)

    def reference(self, key: str) -> str | None:
        """Reads a label that identifies something, and so is useless with a damaged character."""
        value = self._data.get(key)
        if type(value) is not str:
            return self.label(key)
        return self.unreadable(key, "undamaged text") if DAMAGE in value else value or None

    def id(self, key: str) -> str | None:
        """Reads a reference that is safe to put into a provider's URL."""
        value = self.reference(key)
        return value if value is None or is_native_id(value) else self.unreadable(key, "an id")

    def flag(self, key: str) -> bool | None:
        value = self._data.get(key)
        if value is None or value is True or value is False:
            return value
        return self._reject(key, "true or false")

    def big_integer(self, key: str) -> int | None:
        value = self._data.get(key)
        return value if type(value) is int else self._reject(key, "a whole number")

    def integer(self, key: str) -> int | None:
        value = self.big_integer(key)
        return value if value is None or value in _INT_32 else self._reject(key, "a 32-bit number")

    def decimal(self, key: str) -> Decimal | None:
        value = self._data.get(key)
        try:
            return None if value is None else trimmed(to_decimal(value))
        except ValueError:
            return self._reject(key, "a number")

    def percent(self, key: str) -> Decimal | None:
        """Reads a fraction as a percentage: 0.081 gives 8.1."""
        fraction = self.decimal(key)
        return None if fraction is None else trimmed(fraction.scaleb(2, EXACT))

    def country(self, key: str) -> str | None:
        code = self.text(key)
        try:
            return None if code is None else parse_country(code.strip())
        except ValueError:
            return self._reject(key, "an ISO country code")

    def word(self, key: str) -> str | None:
        """Reads a status or a type, as `status_key` spells it. A damaged one gives None."""
        word = self.text(key)
        return None if word is None or DAMAGE in word else status_key(word)

    def choice(self, key: str, table: Mapping[str, T], unknown: T) -> T:
        """Looks the field up in `table`, which is keyed by `status_key`. A miss gives a warning."""
        word = self.text(key)
        found = None if word is None else table.get(word if word in table else status_key(word))
        if found is not None:
            return found
        problem = "is missing" if word is None else f"has the unlisted value {quoted(word)}"
        self.warn(WarningCode.UNKNOWN_STATUS, f"{self._path}{key} {problem}.")
        return unknown

    def instant(self, key: str) -> datetime | None:
        """Reads a point in time. A date without a time gives None."""
        moment = self._time(key, parse_time)
        return moment if isinstance(moment, datetime) else None

    def day(self, key: str) -> date | None:
        """Reads a date as it is, or an instant as its day in the source's time zone."""
        moment = self._time(key, parse_time)
        if isinstance(moment, datetime):
            return moment.astimezone(self._context.account.timezone).date()
        return moment

    def calendar_date(self, key: str) -> date | None:
        """Reads a field that is documented as a date. No time zone shifts it."""
        return self._time(key, parse_date)

    def period(self, start_key: str, end_key: str) -> Period | None:
        start, end = self.instant(start_key), self.instant(end_key)
        return Period(start, end) if start or end else None

    def address(self, line1: str, postal_code: str, state: str = "state") -> Address | None:
        address = Address(
            self.text(line1),
            self.text("line2"),
            self.text("city"),
            self.label(postal_code),
            self.text(state),
            self.country("country"),
        )
        return None if address == _NO_ADDRESS else address

    # Money

    def use_currency(self, code: str | None) -> str | None:
        """Sets the currency of the amounts in this object and below it."""
        self._currency = code
        if code is not None:
            digits = self._context.account.minor_unit_digits.get(code, ISO_DIGITS.get(code))
            self._digits = ASSUMED_DIGITS if digits is None else digits
            if code not in ISO_DIGITS:
                self.warn(
                    WarningCode.UNKNOWN_CURRENCY,
                    f"{code} is not a current ISO 4217 code; {self._digits} decimals are assumed.",
                )
        return code

    def currency(self, key: str = "currency") -> str | None:
        """Adopts the object's own currency, if it names one. An unreadable one voids amounts."""
        value = self._data.get(key)
        if value is None:
            return self._currency
        code = value.strip().upper() if type(value) is str else ""
        if code == self._currency:
            return code
        is_code = is_currency_code(code)
        return self.use_currency(code if is_code else self.unreadable(key, "a currency code"))

    def money(self, key: str) -> Money | None:
        value = self._data.get(key)
        if value is None or self._currency is None:
            return None
        in_minor_units = self._context.in_minor_units
        try:
            if in_minor_units:
                if type(value) is Decimal and (meant := to_decimal(value)) != value:
                    value = int(meant) if meant == int(meant) else meant  # 19.99 * 100
                return Money.from_minor(value, self._currency, self._digits)
            return Money.of(to_decimal(value), self._currency)
        except ValueError:
            expected = "an amount in minor units" if in_minor_units else "an amount"
            return self._reject(key, expected)

    def fractional_money(self, key: str) -> Money | None:
        """Reads a price in minor units that may have decimals, such as "0.25" of a cent."""
        units = self.decimal(key)
        if units is None or self._currency is None:
            return None
        return Money.of(units.scaleb(-self._digits, EXACT), self._currency)

    # Rules that every provider's figures are held to. The checks warn; they never repair.

    def settle(
        self, status: InvoiceStatus, total: Money, **reported: Unpack[SettlementInput]
    ) -> Settlement:
        """Works out what is paid, what is due and when it is late, as arguments for `Invoice`."""
        return settle(status, total, self.warn, **reported)

    def check_totals(self, total: Money, net: Money | None, tax: Money | None) -> None:
        if net and tax and EXACT.add(net.amount, tax.amount) != total.amount:
            parts = f"Net {net.amount:f} and tax {tax.amount:f}"
            message = f"{parts} do not make the total {total.amount:f}."
            self.warn(WarningCode.TOTALS_MISMATCH, message)

    def check_lines(self, amounts: list[Money | None], expected: Money | None) -> None:
        found = Money.sum_of(amounts, expected) if amounts and expected else None
        if found and expected and found != expected:
            self.warn(
                WarningCode.LINES_MISMATCH,
                f"The lines add up to {found.amount:f}, where the invoice has {expected.amount:f}.",
            )

    # Objects and lists

    def child(self, key: str) -> "Fields":
        """Reads a nested object. A missing one is empty, and so false."""
        value = self._data.get(key)
        if not isinstance(value, dict):
            self._reject(key, "an object")
            value = {}
        path = f"{self._path}{key}."
        return Fields(value, self._context, path, self._currency, self._digits)

    def children(self, key: str) -> "list[Fields] | None":
        """Reads a list of objects, all or None, since a list with a hole would pass for whole."""
        values = self._list(key, dict, "a list of objects")
        if values is None:
            return None
        path = f"{self._path}{key}[]."
        return [Fields(item, self._context, path, self._currency, self._digits) for item in values]

    def each(self, key: str, read: "Callable[[Fields], T]") -> tuple[T, ...] | None:
        children = self.children(key)
        return None if children is None else tuple([read(child) for child in children])

    def texts(self, key: str) -> tuple[str, ...] | None:
        values = self._list(key, str, "a list of text")
        return None if values is None else tuple(self.any_json(key))

    def details(self, record: type[D], **given: object) -> D:
        """Builds a `Details` record. Each field that is not `given` is read by its type."""
        readers = _readers(record)
        values = [given[name] if name in given else read(self, key) for name, key, read in readers]
        return record(*values)

    def _list(self, key: str, item_type: type, expected: str) -> list[Any] | None:
        values = self._data.get(key)
        if type(values) is list and all(map(isinstance, values, repeat(item_type))):
            return values
        return self._reject(key, expected)

    def _time(self, key: str, parse: Callable[[object, tzinfo], T]) -> T | None:
        value = self._data.get(key)
        if value is None:
            return None
        try:
            return parse(value, self._context.account.timezone)
        except ValueError:
            if not is_placeholder_date(value):
                return self._reject(key, "a date or time")
        self.warn(WarningCode.UNREADABLE_FIELD, f"{self._path}{key} is a placeholder, not a date.")
        return None

    def _warn_of_damage(self, key: str) -> None:
        self._context.unreadable.add(self._path + key)
        self.warn(WarningCode.DAMAGED_TEXT, f"Not all of {self._path}{key} could be read.")

    def _reject(self, key: str, expected: str) -> Any:
        return self.unreadable(key, expected) if self.is_given(key) else None


_NO_ADDRESS = Address()

_Reader = Callable[[Fields, str], object]

_READERS: dict[object, _Reader] = {
    str: Fields.label,
    bool: Fields.flag,
    int: Fields.integer,
    BigInt: Fields.big_integer,
    Decimal: Fields.decimal,
    Money: Fields.money,
    datetime: Fields.instant,
    date: Fields.calendar_date,
    Json: Fields.any_json,
    tuple[str, ...]: Fields.texts,
}
DETAIL_TYPES = tuple(_READERS)
"""A field of a `Details` record has one of these types, or is a record or a tuple of records."""


@cache
def _readers(record: type[Details]) -> list[tuple[str, str, _Reader]]:
    """Returns each field's name, its key in the JSON, and its reader."""
    return [
        (name, spec.key or name, _reader(name, kind))
        for name, kind, spec in declared_fields(record)
    ]


def _reader(name: str, type_: Any) -> _Reader:
    if type_ is str and name.rpartition("_")[2] in ("id", "currency"):
        return Fields.reference
    if type_ in _READERS:
        return _READERS[type_]
    if get_origin(type_) is tuple:
        item_type = get_args(type_)[0]
        return lambda fields, key: fields.each(key, lambda item: item.details(item_type))
    return lambda fields, key: child.details(type_) if (child := fields.child(key)) else None
