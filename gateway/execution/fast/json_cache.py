"""Keeps an object's encoded JSON with the object, for the next query with the same selection.

Only what drew on nothing but the object is kept. A field whose resolver read the context or a
variable, at any depth, leaves a gap that is filled anew each time:

    {"number":"A-17","isOverdue":▢,"lineItems":[{"quantity":"2","taxRate":▢}]}

So whatever rests on the caller, the clock or another record is never frozen, and no list of such
fields has to be maintained.
"""

from functools import cache
from itertools import count
from typing import Any, Protocol

import msgspec
from msgspec import Raw

from gateway.execution.fast.run import Later, Run, Step, encode

_BYTES_PER_PIECE = 150
_MARK = b"\0"
"""For a gap. JSON has no such byte."""
_tokens = count()


class CacheEntry(Protocol):
    """An immutable source that can hold derived values, and drops them when it goes itself."""

    kept: dict[int, Any] | None

    def keep(self, token: int, derived: object, size: int) -> None: ...


class Gap:
    """A field's value in the response that is being recorded, and the way to its next value."""

    __slots__ = ("source", "step", "value")

    def __init__(self, value: Any, step: Step, source: Any) -> None:
        self.value = value
        self.step = step
        self.source = source


class _Filled:
    """The encoder asks for its `value`, by which time every gap's own value is there."""

    __slots__ = ("_template", "_values")

    def __init__(self, template: bytes, values: list[Any]) -> None:
        self._template = template
        self._values = values

    @property
    def value(self) -> Raw:
        return Raw(self._template % tuple(map(encode, self._values)))


def with_json_cache(plain: Step) -> Step:
    token = next(_tokens)
    # An entry names a step by its number, so that it does not keep the plan alive.
    steps: list[Step] = []

    @cache
    def number_of(step: Step) -> int:
        steps.append(step)
        return len(steps) - 1

    def complete(source: CacheEntry, run: Run) -> Any:
        if source.kept is None or run.is_recording:
            return plain(source, run)
        found = source.kept.get(token)
        if type(found) is Raw:
            return found
        if found is None:
            return record(source, run)
        template, gaps = found
        values = [run.in_time(steps[n], source if own is None else own) for n, own in gaps]
        filled = _Filled(template, values)
        return filled if run.is_unfinished else filled.value

    def record(source: CacheEntry, run: Run) -> Later:
        recorded, run.is_recording = Later(), True
        try:
            recorded.value = plain(source, run)
        finally:
            run.is_recording = False
        run.after_the_postponed(keep, (source, recorded))
        return recorded

    def keep(made: tuple[CacheEntry, Later], run: Run) -> None:
        source, recorded = made
        if run.has_failed:
            return
        text, gaps = _with_marks(recorded.value)
        size = len(text) + _BYTES_PER_PIECE * (1 + len(gaps))
        if gaps:
            template = text.replace(b"%", b"%%").replace(_MARK, b"%b")
            # None stands for the entry, which would else be in a cycle and outlive its cache.
            ways = [(number_of(g.step), None if g.source is source else g.source) for g in gaps]
            source.keep(token, (template, ways), size)
        else:
            recorded.value = Raw(text)
            source.keep(token, recorded.value, size)

    return complete


def _with_marks(result: Any) -> tuple[bytes, list[Gap]]:
    gaps = []

    def stand_in(part: Gap | Later) -> Any:
        if isinstance(part, Later):
            return part.value
        gaps.append(part)
        return Raw(_MARK)

    return msgspec.json.Encoder(enc_hook=stand_in, decimal_format="number").encode(result), gaps
