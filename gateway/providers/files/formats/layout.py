"""Copies values out of an XML tree by a table of paths, in one walk of the tree."""

import re
from collections.abc import Callable, Mapping

from msgspec import Struct

from gateway.providers.files.document import Document
from gateway.providers.files.formats.parsing import Element

_DECIMAL = re.compile(r"(?:\+|(-))?(?=\.?[0-9])0*([0-9]*)(?:\.([0-9]*))?")
_DATE = re.compile(r"([0-9]{4})-?([0-9]{2})-?([0-9]{2})(?:[Z+T-].*|[0-9]{4,6})?")


class Value(Struct, frozen=True):
    key: str
    convert: Callable[[str], str] = str


class Group(Struct, frozen=True):
    key: str
    layout: "Layout"
    is_repeated: bool


Paths = Mapping[str, str | Value | Group]
"""Maps a path to the key of its text. A path has local names, and may be `.` or end in `@name`."""


def decimal(key: str) -> Value:
    return Value(key, _plain_decimal)


def day(key: str) -> Value:
    return Value(key, _iso_date)


def one(key: str, paths: Paths) -> Group:
    return Group(key, Layout(paths), is_repeated=False)


def each(key: str, paths: Paths) -> Group:
    return Group(key, Layout(paths), is_repeated=True)


def _plain_decimal(text: str) -> str:
    """Rewrites XML's `+.5` as `0.5`. What is no number stays as it is, to be reported."""
    is_plain = text[0] > "0" and text[-1] != "."  # Nearly every number, without the pattern's cost.
    if is_plain or not (match := _DECIMAL.fullmatch(text)):
        return text
    sign, whole, fraction = match.groups("")
    return f"{sign}{whole or 0}.{fraction}" if fraction else f"{sign}{whole or 0}"


def _iso_date(text: str) -> str:
    """Rewrites CII's `20260131`, and drops the time zone that XML allows after a date."""
    match = _DATE.fullmatch(text)
    return "-".join(match.groups()) if match else text


class Layout:
    """Says where an element's values are. Of several values for one key, the first is kept."""

    def __init__(self, paths: Paths) -> None:
        self._children: dict[str, Layout] = {}
        self._attributes: dict[str, Value] = {}
        self._text: Value | None = None
        self._group: Group | None = None
        for path, target in paths.items():
            self._add(path, Value(target) if isinstance(target, str) else target)

    def _add(self, path: str, target: Value | Group) -> None:
        step, _, rest = path.partition("/")
        if step != "." and not step.startswith("@"):
            self._children.setdefault(step, Layout({}))._add(rest or ".", target)
        elif isinstance(target, Group):
            self._group = target
        elif step == ".":
            self._text = target
        else:
            self._attributes[step[1:]] = target

    def read(self, element: Element) -> Document:
        record: Document = {}
        self._read_into(record, element)
        return record

    def _read_into(self, record: Document, element: Element) -> None:
        if (group := self._group) and (inner := group.layout.read(element)):
            if group.is_repeated:
                record.setdefault(group.key, []).append(inner)
            else:
                record.setdefault(group.key, inner)
        if (value := self._text) and (text := (element.text or "").strip()):
            record.setdefault(value.key, value.convert(text))
        if self._attributes:
            for name, value in self._attributes.items():
                if text := element.get(name, "").strip():
                    record.setdefault(value.key, value.convert(text))
        if children := self._children:
            for child in element:
                if layout := children.get(child.tag.rpartition("}")[2]):
                    layout._read_into(record, child)
