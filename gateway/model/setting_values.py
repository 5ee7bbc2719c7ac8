"""Parses the settings that have a syntax of their own: rates and payment URLs."""

import re
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_RATE = re.compile(rf"([1-9][0-9]{{0,6}})\s*/\s*({'|'.join(_SECONDS)})s?")


class Rate(NamedTuple):
    events: int
    seconds: float

    @classmethod
    def parse(cls, text: str) -> "Rate | None":
        text = text.strip().lower()
        if text == "none":
            return None
        match = _RATE.fullmatch(text)
        if match is None:
            raise ValueError('write it as "100/minute" (or /second, /hour, /day), or "none"')
        return cls(int(match[1]), _SECONDS[match[2]])

    def share(self, fraction: float) -> "Rate":
        """Returns a rate of at most that fraction of this one."""
        events = max(1, int(self.events * fraction))
        return Rate(events, self.seconds * max(1, events / (self.events * fraction)))

    def split(self, ways: int) -> "Rate":
        """Returns the share of one of `ways` processes. Together they never exceed the whole."""
        events = max(1, self.events // ways)
        return Rate(events, self.seconds * max(1, events * ways / self.events))


_PLACEHOLDER = re.compile(r"\{(nativeId|number)\}")
_ORIGIN = re.compile(r"[^/]*//[^/?#]*")


@dataclass(frozen=True)
class PaymentUrlTemplate:
    text: str

    def __post_init__(self) -> None:
        if re.search("[{}]", _PLACEHOLDER.sub("", self.text)):
            raise ValueError("only {nativeId} and {number} can be filled in; write them exactly so")
        origin = _ORIGIN.match(self.text)
        if origin and "{" in origin[0]:
            raise ValueError("an invoice must not choose the host; put placeholders after it")

    @property
    def needs_number(self) -> bool:
        return "{number}" in self.text

    def fill(self, native_id: str, number: str | None) -> str | None:
        """Returns None if a value is missing, or is `.` or `..`, which no path can hold."""
        values = {"nativeId": native_id, "number": number or ""}
        if any(values[name] in ("", ".", "..") for name in _PLACEHOLDER.findall(self.text)):
            return None
        return _PLACEHOLDER.sub(lambda found: quote(values[found[1]], safe=""), self.text)
