"""How a mistake in the configuration is reported."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

Location = tuple[str | int, ...]


class ConfigError(Exception):
    """One line with the file, the key and the likely fix of each mistake. It quotes no secret."""

    def __init__(self, *parts: object) -> None:
        line = ": ".join(str(part) for part in parts if part)
        super().__init__("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))
        self.mistakes = [str(self)]
        """The same text, one mistake at a time."""

    @classmethod
    def of_all(cls, errors: Iterable["ConfigError"]) -> "ConfigError":
        mistakes = [mistake for error in errors for mistake in error.mistakes]
        combined = cls(" | ".join(mistakes))
        combined.mistakes = mistakes
        return combined


class Mistake(NamedTuple):
    location: Location
    problem: str


class KeyProblems(ValueError):
    """What a section finds wrong with its keys, as pairs of a key and its problem."""

    def __init__(self, *found: tuple[str, str]) -> None:
        super().__init__("; ".join(f"{key}: {problem}" for key, problem in found))
        self.found = found


def dotted(location: Location) -> str:
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in location).lstrip(".")


def closest(word: str, known: Sequence[str]) -> str | None:
    return next(iter(get_close_matches(word.lower(), known, n=1)), None)


def suggestion(word: str, known: Sequence[str]) -> str:
    close = closest(word, known)
    return f"did you mean {close}?" if close else f"use one of {', '.join(known)}"
