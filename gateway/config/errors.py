"""Defines the errors of an invalid configuration, and helps to word them."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

KeyPath = tuple[str | int, ...]


class ConfigError(Exception):
    """Names the file, the key and the likely fix of each mistake, in one line without secrets."""

    def __init__(self, *parts: object) -> None:
        line = ": ".join(str(part) for part in parts if part)
        super().__init__("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))
        self.mistakes = [str(self)]
        """This holds the same text, split into one entry for each mistake."""

    @classmethod
    def of_all(cls, errors: Iterable["ConfigError"]) -> "ConfigError":
        mistakes = [mistake for error in errors for mistake in error.mistakes]
        combined = cls(" | ".join(mistakes))
        combined.mistakes = mistakes
        return combined


class SettingError(NamedTuple):
    location: KeyPath
    problem: str


class InvalidKeys(ValueError):
    """Lets a section's validator blame particular keys, as pairs of a key and its problem."""

    def __init__(self, *problems: tuple[str, str]) -> None:
        super().__init__("; ".join(f"{key}: {problem}" for key, problem in problems))
        self.problems = problems


def format_path(location: KeyPath) -> str:
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in location).lstrip(".")


def closest_match(word: str, known: Sequence[str]) -> str | None:
    return next(iter(get_close_matches(word.lower(), known, n=1)), None)


def suggest_name(word: str, known: Sequence[str]) -> str:
    close = closest_match(word, known)
    return f"did you mean {close}?" if close else f"use one of {', '.join(known)}"
