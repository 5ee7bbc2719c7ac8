"""The README and the pages under docs/, taken apart."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    page: str
    line: int
    text: str

    def __str__(self):
        return f"{self.page}:{self.line}"


def blocks(*languages):
    return [
        Example(page, text.count("\n", 0, found.start()) + 1, found[2])
        for page, text in PAGES.items()
        for found in _FENCED.finditer(text)
        if found[1] in languages
    ]


def prose(page):
    return _FENCED.sub("", PAGES[page])


def inline_code(page):
    return re.findall(r"`([^`]+)`", prose(page))
