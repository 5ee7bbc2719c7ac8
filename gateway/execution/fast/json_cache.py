"""Caches an object's encoded JSON with the object, for the next query with the same selection.

It stays because 50 cached invoices take ten times the CPU without it.

Only what depends on nothing but the object is cached. A field whose resolver awaits, or reads the
context or a variable, leaves a gap that is resolved again for each request:

    {"number":"A-17","isOverdue":▢,"lineItems":[{"quantity":"2","taxRate":▢}]}

So nothing that depends on the caller, the clock or another record is ever cached here.
"""

from functools import cache
from itertools import count
from typing import Any, Protocol, runtime_checkable

import msgspec
from msgspec import Raw

from gateway.execution.fast.run import Placeholder, ResponsePath, Run, Step, encode

_BYTES_PER_PIECE = 300
_GAP_MARKER = b"\0"  # JSON never has this byte.
_selection_ids = count()


class JsonStore(Protocol):
    """Holds what was derived from an immutable record. `kept` is None if it can hold nothing."""

    kept: dict[int, Any] | None

    def keep(self, token: int, derived: object, size: int) -> None: ...


@runtime_checkable
class HasJsonStore(Protocol):
    """A Strawberry type opts in to the cache with this attribute."""

    @property
    def json_store(self) -> JsonStore: ...


class Gap(Placeholder):
    """Holds a field's value in the response that is being recorded, and how to resolve it again."""

    def __init__(self, value: Any, step: Step, source: Any, parent_path: ResponsePath) -> None:
        self.value = value
        self.step = step
        self.source = source
        self.parent_path = parent_path


class _FilledTemplate:
    """The encoder reads its `value`, by which time every gap has been resolved."""

    def __init__(self, template: bytes, values: list[Any]) -> None:
        self._template = template
        self._values = values

    @property
    def value(self) -> Raw:
        return Raw(self._template % tuple(map(encode, self._values)))


def with_json_cache(uncached: Step) -> Step:
    selection_id = next(_selection_ids)
    # A store refers to a step by its index, so that it does not keep the plan alive.
    steps: list[Step] = []

    @cache
    def index_of(step: Step) -> int:
        steps.append(step)
        return len(steps) - 1

    def complete(source: HasJsonStore, path: ResponsePath, run: Run) -> Any:
        stored = source.json_store.kept
        if stored is None or run.is_recording:
            return uncached(source, path, run)
        found = stored.get(selection_id)
        if type(found) is Raw:
            return found
        if found is None:
            return record(source, path, run)
        template, gaps = found
        values = [
            run.run_or_postpone(steps[index], source if inner is None else inner, path + subpath)
            for index, inner, subpath in gaps
        ]
        filled = _FilledTemplate(template, values)
        return filled if run.is_unfinished else filled.value

    def record(source: HasJsonStore, path: ResponsePath, run: Run) -> Placeholder:
        recorded, run.is_recording = Placeholder(), True
        try:
            recorded.value = uncached(source, path, run)
        finally:
            run.is_recording = False
        run.run_after_postponed(store, (source, recorded), path)
        return recorded

    def store(recording: tuple[HasJsonStore, Placeholder], path: ResponsePath, run: Run) -> None:
        source, recorded = recording
        if run.has_failed:
            return
        text, gaps = _encode_with_gaps(recorded.value)
        size = len(text) + _BYTES_PER_PIECE * (1 + len(gaps))
        if gaps:
            template = text.replace(b"%", b"%%").replace(_GAP_MARKER, b"%b")
            # None stands for the object itself, since a cycle would keep its store alive.
            depth = len(path)
            stored_gaps = [
                (index_of(g.step), None if g.source is source else g.source, g.parent_path[depth:])
                for g in gaps
            ]
            source.json_store.keep(selection_id, (template, stored_gaps), size)
        else:
            recorded.value = Raw(text)
            source.json_store.keep(selection_id, recorded.value, size)

    return complete


def _encode_with_gaps(result: Any) -> tuple[bytes, list[Gap]]:
    gaps = []

    def replace(part: Placeholder) -> Any:
        if not isinstance(part, Gap):
            return part.value
        gaps.append(part)
        return Raw(_GAP_MARKER)

    return msgspec.json.Encoder(enc_hook=replace, decimal_format="number").encode(result), gaps
