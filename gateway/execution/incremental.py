"""Produces the two wire formats of `@defer`.

In the format of 2022, each fragment arrives once, whole, at its own path. graphql-core instead
sends a field once, however many fragments select it, and is silent about a fragment that adds
nothing. Executing each fragment on its own would cost provider calls. So graphql-core's parts are
merged here, and a fragment is read from the merged data as soon as all of its fields are there.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum
from functools import reduce
from itertools import chain
from operator import getitem
from typing import Any, NamedTuple

from graphql import (
    FieldNode,
    FragmentDefinitionNode,
    GraphQLDeferDirective,
    GraphQLObjectType,
    GraphQLSchema,
    SelectionSetNode,
    get_directive_values,
)
from graphql.execution import VariableValues
from graphql.execution.collect_fields import does_fragment_condition_match

from gateway.execution.executors import DeferringExecutor
from gateway.schema.lookahead import fragment_of, is_included
from gateway.schema.source_errors import ResponsePath

Payload = dict[str, Any]
ObjectTypes = dict[ResponsePath, GraphQLObjectType]


class DeferFormat(Enum):
    """The values are the media type parameters by which clients ask for the formats."""

    OF_2022 = "deferSpec=20220824"
    """Each fragment is one part, with its own path."""
    CURRENT = "incrementalSpec=v0.2"
    """Parts are announced with ids, and refer to those. This is what graphql-core produces."""


def parts_with_paths(
    payload: Payload, paths_by_id: dict[str, ResponsePath]
) -> Iterator[tuple[Payload, ResponsePath]]:
    """Yields each part that has `data`, with its path. `paths_by_id` outlasts the payload."""
    paths_by_id |= {pending["id"]: tuple(pending["path"]) for pending in payload.get("pending", ())}
    if "data" in payload:
        yield payload, ()
    for part in payload.get("incremental", ()):
        yield part, (*paths_by_id[part["id"]], *part.get("subPath", ()))


def contains_path(data: Any, data_path: Sequence[str | int], path: Sequence[str | int]) -> bool:
    """Tells whether the data at `data_path` has the field at `path`, or a null in its place."""
    if len(path) <= len(data_path) or path[: len(data_path)] != data_path:
        return False
    for key in path[len(data_path) :]:
        if not isinstance(data, dict | list):
            break
        if isinstance(data, dict) and key not in data:
            return False
        data = data[key]  # type: ignore[index]
    return True


class TypeRecordingExecutor(DeferringExecutor):
    """Records each object's type, which decides the fragments that apply to it."""

    def __init__(self, *args: Any, object_types: ObjectTypes, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._object_types = object_types

    def complete_object_value(
        self, return_type: GraphQLObjectType, details: Any, info: Any, path: Any, *rest: Any
    ) -> Any:
        self._object_types[tuple(path.as_list())] = return_type
        return super().complete_object_value(return_type, details, info, path, *rest)


class _DeferredFragment(NamedTuple):
    """Stands for a deferred fragment on one object."""

    path: ResponsePath
    label: str | None
    selections: SelectionSetNode


_DeferredFragments = dict[tuple[ResponsePath, int], _DeferredFragment]
"""The key is the path and the syntax node, since two spreads can lead to the same `@defer`."""


class _FieldNotArrived(Exception):
    def __init__(self, path: ResponsePath) -> None:
        self.path = path


class SelectionReader:
    """Reads what a selection asks for from a response's data."""

    def __init__(
        self,
        schema: GraphQLSchema,
        fragments: Mapping[str, FragmentDefinitionNode],
        variables: VariableValues,
    ) -> None:
        assert schema.query_type is not None
        self.object_types: ObjectTypes = {(): schema.query_type}
        self._schema = schema
        self._fragments = fragments
        self._variables = variables

    def read(
        self,
        value: Any,
        path: ResponsePath,
        sets: list[SelectionSetNode],
        deferred: _DeferredFragments,
    ) -> Any:
        """Leaves out the deferred fragments, and adds them to `deferred`."""
        if value is None or not sets:
            return value
        if isinstance(value, list):
            return [self.read(item, (*path, i), sets, deferred) for i, item in enumerate(value)]
        fields: dict[str, list[SelectionSetNode]] = {}
        for field in self._fields(sets, path, deferred):
            key = (field.alias or field.name).value
            if key not in value:
                raise _FieldNotArrived((*path, key))
            fields.setdefault(key, []).extend(filter(None, [field.selection_set]))
        return {k: self.read(value[k], (*path, k), below, deferred) for k, below in fields.items()}

    def _fields(
        self, sets: Iterable[SelectionSetNode], path: ResponsePath, deferred: _DeferredFragments
    ) -> Iterator[FieldNode]:
        for node in (node for selections in sets for node in selections.selections):
            if not is_included(node, self._variables):
                continue
            if isinstance(node, FieldNode):
                yield node
                continue
            fragment = fragment_of(node, self._fragments)
            if not does_fragment_condition_match(self._schema, fragment, self.object_types[path]):
                continue
            defer = get_directive_values(GraphQLDeferDirective, node, self._variables)
            if defer and defer["if"]:
                label = defer.get("label")
                deferred[path, id(node)] = _DeferredFragment(path, label, fragment.selection_set)
            else:
                yield from self._fields([fragment.selection_set], path, deferred)


class Format2022Rewriter:
    """Rewrites one response's payloads, in order, into the format of 2022."""

    def __init__(self, reader: SelectionReader, selections: SelectionSetNode) -> None:
        self._reader = reader
        self._selections = selections
        self._data: Any = None
        self._announced: dict[str, Payload] = {}
        self._seen: _DeferredFragments = {}
        self._failed: set[tuple[ResponsePath, str | None]] = set()
        self._failures: list[Payload] = []
        self._candidates: deque[_DeferredFragment] = deque()
        self._waiting: defaultdict[ResponsePath, list[_DeferredFragment]] = defaultdict(list)
        """The key is the first field that the fragments were found to lack."""

    def rewrite(self, payload: Payload) -> Iterator[Payload]:
        self._announced |= {pending["id"]: pending for pending in payload.get("pending", ())}
        has_next = payload.get("hasNext", False)
        ending = {"extensions": payload["extensions"]} if "extensions" in payload else {}
        if "data" in payload:
            self._data = payload["data"]
            first = {"data": self._read((), self._selections)}
            if "errors" in payload:
                first["errors"] = payload["errors"]
            if not (has_next or self._candidates):
                yield first | ending
                return
            yield first | {"hasNext": True}
        parts = self._parts(payload)
        if parts or not has_next:
            yield {"incremental": parts, "hasNext": has_next, **ending}

    def _parts(self, payload: Payload) -> list[Payload]:
        errors: list[Payload] = []
        for part in payload.get("incremental", ()):
            self._merge(part)
            errors += part.get("errors", ())
        parts = list(self._complete_fragments())
        for error in errors:  # Each goes with the first fragment that selects its field.
            owners = (p for p in parts if contains_path(p["data"], p["path"], error["path"]))
            next(owners, parts[0]).setdefault("errors", []).append(error)
        return [*parts, *self._failed_fragments(payload)]

    def _failed_fragments(self, payload: Payload) -> Iterator[Payload]:
        """Yields those in which a non-null field failed. The fragments inside them never come."""
        for done in payload.get("completed", ()):
            if "errors" in done:
                self._failures += done["errors"]
                if pending := self._announced.get(done["id"]):
                    yield from self._fail(pending["path"], pending.get("label"), done["errors"])
        if not payload.get("hasNext"):
            # graphql-core does not announce a fragment that failed before its parent was whole.
            for path, label, _ in chain(*self._waiting.values()):
                if (path, label) not in self._failed:
                    yield from self._fail(path, label, self._failures[:1])

    def _fail(
        self, path: Iterable[str | int], label: str | None, errors: list[Payload]
    ) -> Iterator[Payload]:
        key = (tuple(path), label)
        if label is None or key not in self._failed:
            self._failed.add(key)
            yield _part(*key, data=None, errors=errors)

    def _merge(self, part: Payload) -> None:
        """A part holds only fields that its object did not have."""
        path = (*self._announced[part["id"]]["path"], *part.get("subPath", ()))
        reduce(getitem, path, self._data).update(part["data"])
        for key in part["data"]:
            self._candidates += self._waiting.pop((*path, key), ())

    def _complete_fragments(self) -> Iterator[Payload]:
        while self._candidates:
            fragment = self._candidates.popleft()
            try:
                data = self._read(fragment.path, fragment.selections)
            except _FieldNotArrived as missing:
                self._waiting[missing.path].append(fragment)
            else:
                yield _part(fragment.path, fragment.label, data=data)

    def _read(self, path: ResponsePath, selections: SelectionSetNode) -> Any:
        """The fragments inside are tried only once this is whole, so they never overtake it."""
        inner: _DeferredFragments = {}
        data = self._reader.read(reduce(getitem, path, self._data), path, [selections], inner)
        self._candidates += (fragment for key, fragment in inner.items() if key not in self._seen)
        self._seen |= inner
        return data


def _part(path: ResponsePath, label: str | None, **content: object) -> Payload:
    return {**content, "path": list(path), **({} if label is None else {"label": label})}
