"""TOML's syntax errors, with the likely cause. The line is not quoted: it may hold a secret."""

import re
import tomllib
from typing import Any

_CAUSES = {
    r"^\s*```": "remove the lines of ``` around the text",
    "[\u00a0\u2000-\u200b\u202f\u3000]": "the line has an unusual space; type it again",
    "[\u2018\u2019\u201c-\u201e]": "use straight quotes",
    r'=\s*"[^"]*\\': "put a value with backslashes in single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"^\s*[\w.-]+\s*:": "write key = value",
    r"=\s*(?!true\b|false\b)[A-Za-z$]": "put the value in quotes",
}


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError, which gives the place and the likely fix."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        causes = (cause for pattern, cause in _CAUSES.items() if re.search(pattern, line))
        raise ValueError(f"not valid TOML; {next(causes, 'correct this')}: {error}") from None
