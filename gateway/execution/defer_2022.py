"""`@defer` in the format of 2022, where each fragment arrives once, whole, at its own path.

graphql-core sends a field once, however many fragments select it, and is silent about a fragment
that adds nothing. Executing each fragment on its own would cost provider calls. So its parts are
merged here, and a fragment is read from the merged data as soon as all of its fields are there.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from functools import partial, reduce
from itertools import chain
from operator import getitem
from typing import Any, NamedTuple

from graphql import (
    FieldNode,
    FragmentDefinitionNode,
    FragmentSpreadNode,
    GraphQLDeferDirective,
    GraphQLIncludeDirective,
    GraphQLObjectType,
    GraphQLSchema,
    GraphQLSkipDirective,
    InlineFragmentNode,
    SelectionSetNode,
    get_directive_values,
)
from graphql.execution import VariableValues
from graphql.execution.collect_fields import does_fragment_condition_match

from gateway.execution.executors import DeferringExecutor
from gateway.execution.incremental import Payload

Path = tuple[str | int, ...]
ObjectTypes = dict[Path, GraphQLObjectType]


class TypeRecordingExecutor(DeferringExecutor):
    """Notes each object's type, which decides the fragments that apply to it."""

    def __init__(self, *args: Any, object_types: ObjectTypes, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._object_types = object_types

    def complete_object_value(
        self, return_type: GraphQLObjectType, details: Any, info: Any, path: Any, *rest: Any
    ) -> Any:
        self._object_types[tuple(path.as_list())] = return_type
        return super().complete_object_value(return_type, details, info, path, *rest)


class _Fragment(NamedTuple):
    """A deferred fragment on one object."""

    path: Path
    label: str | None
    selections: SelectionSetNode


_Deferred = dict[tuple[Path, int], _Fragment]
"""By path and syntax node: two spreads can lead to the same `@defer`."""


class _NotYet(Exception):
    def __init__(self, path: Path) -> None:
        self.path = path


class Reader:
    """Reads what a selection asks for from an answer's data."""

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

    def read(self, value: Any, path: Path, sets: list[SelectionSetNode], later: _Deferred) -> Any:
        """Leaves out the deferred fragments, and adds them to `later`."""
        if value is None or not sets:
            return value
        if isinstance(value, list):
            return [self.read(item, (*path, i), sets, later) for i, item in enumerate(value)]
        fields: dict[str, list[SelectionSetNode]] = {}
        for field in self._fields(sets, path, later):
            key = (field.alias or field.name).value
            if key not in value:
                raise _NotYet((*path, key))
            fields.setdefault(key, []).extend(filter(None, [field.selection_set]))
        return {k: self.read(value[k], (*path, k), below, later) for k, below in fields.items()}

    def _fields(
        self, sets: Iterable[SelectionSetNode], path: Path, later: _Deferred
    ) -> Iterator[FieldNode]:
        for node in (node for selections in sets for node in selections.selections):
            given = partial(get_directive_values, node=node, variable_values=self._variables)
            if given(GraphQLSkipDirective) == {"if": True}:
                continue
            if given(GraphQLIncludeDirective) == {"if": False}:
                continue
            if isinstance(node, FieldNode):
                yield node
                continue
            assert isinstance(node, FragmentSpreadNode | InlineFragmentNode)
            fragment = (
                self._fragments[node.name.value] if isinstance(node, FragmentSpreadNode) else node
            )
            if not does_fragment_condition_match(self._schema, fragment, self.object_types[path]):
                continue
            defer = given(GraphQLDeferDirective)
            if defer and defer["if"]:
                later[path, id(node)] = _Fragment(path, defer.get("label"), fragment.selection_set)
            else:
                yield from self._fields([fragment.selection_set], path, later)


class Rewriter:
    """Rewrites one response's payloads, in order, into the format of 2022."""

    def __init__(self, reader: Reader, selections: SelectionSetNode) -> None:
        self._reader = reader
        self._selections = selections
        self._data: Any = None
        self._announced: dict[str, Payload] = {}
        self._seen: _Deferred = {}
        self._failed: set[tuple[Path, str | None]] = set()
        self._failures: list[Payload] = []
        self._to_try: deque[_Fragment] = deque()
        self._waiting: defaultdict[Path, list[_Fragment]] = defaultdict(list)
        """By the first field that each was found to lack."""

    def rewrite(self, payload: Payload) -> Iterator[Payload]:
        self._announced |= {pending["id"]: pending for pending in payload.get("pending", ())}
        has_next = payload.get("hasNext", False)
        ending = {"extensions": payload["extensions"]} if "extensions" in payload else {}
        if "data" in payload:
            self._data = payload["data"]
            first = {"data": self._read((), self._selections)}
            if "errors" in payload:
                first["errors"] = payload["errors"]
            if not (has_next or self._to_try):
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
        parts = list(self._whole_fragments())
        for error in errors:  # Once each, with the first fragment that selects its field.
            owner = next((part for part in parts if _holds(part, error["path"])), parts[0])
            owner.setdefault("errors", []).append(error)
        return [*parts, *self._failed_fragments(payload)]

    def _failed_fragments(self, payload: Payload) -> Iterator[Payload]:
        """Those in which a non-null field has failed. The fragments inside them never come."""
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
            self._to_try += self._waiting.pop((*path, key), ())

    def _whole_fragments(self) -> Iterator[Payload]:
        while self._to_try:
            fragment = self._to_try.popleft()
            try:
                data = self._read(fragment.path, fragment.selections)
            except _NotYet as missing:
                self._waiting[missing.path].append(fragment)
            else:
                yield _part(fragment.path, fragment.label, data=data)

    def _read(self, path: Path, selections: SelectionSetNode) -> Any:
        """The fragments inside are tried only once this is whole, so they never overtake it."""
        inner: _Deferred = {}
        data = self._reader.read(reduce(getitem, path, self._data), path, [selections], inner)
        self._to_try += (fragment for key, fragment in inner.items() if key not in self._seen)
        self._seen |= inner
        return data


def _part(path: Path, label: str | None, **content: object) -> Payload:
    return {**content, "path": list(path), **({} if label is None else {"label": label})}


def _holds(part: Payload, path: list[str | int]) -> bool:
    """Whether the part has the null that an error at this path has left."""
    depth, value = len(part["path"]), part["data"]
    if path[:depth] != part["path"]:
        return False
    for key in path[depth:]:
        if value is None:
            break
        if isinstance(value, dict) and key not in value:
            return False
        value = value[key]
    return True
