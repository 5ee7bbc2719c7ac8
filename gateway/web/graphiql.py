"""Serves GraphiQL's page, with its assets from a CDN or from a local folder."""

import base64
import hashlib
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple

import msgspec
from starlette.requests import Request
from starlette.responses import FileResponse, Response

from gateway.config import ConfigError
from gateway.web.exchange import HttpExchange

CDN = "https://cdn.jsdelivr.net/npm/"
_STATIC = files("gateway.web") / "static"


class Asset(NamedTuple):
    package: str
    version: str
    path: str
    integrity: str

    @property
    def local_path(self) -> str:
        """Returns the path below a node_modules folder."""
        return f"{self.package}/{self.path}"

    def tag(self, is_local: bool) -> str:
        attributes = f'"graphiql/{self.local_path}"'
        if not is_local:
            url = f"{CDN}{self.package}@{self.version}/{self.path}"
            attributes = f'"{url}" integrity="{self.integrity}" crossorigin="anonymous"'
        if self.path.endswith(".css"):
            return f'<link rel="stylesheet" href={attributes}>'
        return f"<script src={attributes}></script>"


ASSETS = msgspec.json.decode((_STATIC / "assets.json").read_bytes(), type=list[Asset])


def examples() -> list[str]:
    """Returns the documents that the first tabs show."""
    found = sorted((_STATIC / "examples").iterdir(), key=lambda file: file.name)
    return [file.read_text(encoding="utf-8") for file in found]


class GraphiQL:
    def __init__(self, assets: Path | None) -> None:
        self._files = {a.local_path: assets / a.local_path for a in ASSETS} if assets else {}
        for path in self._files.values():
            if not path.is_file():
                packages = " ".join(dict.fromkeys(f"{a.package}@{a.version}" for a in ASSETS))
                raise ConfigError(
                    "server.graphiql_assets", f"no {path}; run npm install {packages}"
                )
        documents = msgspec.json.encode(examples()).decode().replace("<", "\\u003c")
        script = f"const EXAMPLES = {documents};\n{(_STATIC / 'graphiql.js').read_text('utf-8')}"
        tags = "\n".join(asset.tag(is_local=bool(assets)) for asset in ASSETS)
        template = Template((_STATIC / "graphiql.html").read_text("utf-8"))
        self._page = template.substitute(assets=tags, script=script).encode()
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        scripts = "'self'" if assets else CDN
        # People paste tokens here, so the page can talk to the gateway and to nobody else.
        self._policy = (
            f"default-src 'none'; script-src {scripts} 'sha256-{digest}'; "
            f"style-src {scripts} 'unsafe-inline'; font-src data:; img-src data:; "
            "connect-src 'self'; frame-ancestors 'none'"
        ).encode()

    async def respond(self, exchange: HttpExchange) -> None:
        policy = [(b"content-security-policy", self._policy)]
        await exchange.respond(200, self._page, b"text/html; charset=utf-8", policy)

    async def asset(self, request: Request) -> Response:
        """Serves only the listed files, whatever else the folder holds."""
        path = self._files.get(request.path_params["path"])
        return FileResponse(path) if path else Response(status_code=404)
