"""The example is installed by pip, and used from another process as the manual says."""

import ast
import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gateway import plugin
from gateway.model.errors import GatewayError
from gateway.model.settlement import SettlementInput
from gateway.plugin import testing
from tests.docs.manual import PAGES, blocks, inline_code
from tests.support.plugins import ACME, EXAMPLE, serving_acme
from tests.support.selections import SCHEMA

ROOT = Path(__file__).parents[2]
QUERY = """{ invoices(filter: {status: [ISSUED]}) { nodes {
    number source { provider } amountDue { amount } details { ... on AcmeDetails { project } } } } }"""


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    variables = {"PATH": os.environ["PATH"], "PYTHONPATH": f"{folder}/site{os.pathsep}{ROOT}"}

    def python(*arguments, **others):
        done = subprocess.run(
            [sys.executable, "-B", "-m", *map(str, arguments)],
            cwd=folder,
            env=variables | others,
            capture_output=True,
            text=True,
            timeout=100,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")
    python("pip", "--disable-pip-version-check", "install", *offline, "--target=site", EXAMPLE)
    return python


def test_the_examples_invoices_are_read_live_and_then_from_the_mirror_alone(python):
    with serving_acme() as source:
        variables = {f"ACME_{key.upper()}": source[key] for key in source.keys() - {"provider"}}
        live = python("gateway", "query", QUERY, **variables)
        python("gateway", "sync", "--mirror", "invoices.db", **variables)
    assert json.loads(live)["data"]["invoices"]["nodes"] == [
        {
            "number": number,
            "source": {"provider": "ACME"},
            "amountDue": {"amount": due},
            "details": {"project": "Canyon"},
        }
        for number, due in (("A-4", "100.50"), ("A-3", "5000"), ("A-1", "0.00"))
    ]
    assert python("gateway", "query", "--mirror", "invoices.db", QUERY, **variables) == live


def test_the_example_passes_the_kit_with_pytest_alone(python):
    report = python("pytest", "-p", "no:cacheprovider", EXAMPLE, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    assert " passed" in report


def test_the_manual_quotes_the_example_verbatim():
    page = (ROOT / "docs" / "plugins.md").read_text()
    example = ACME + (EXAMPLE / "tests" / "test_acme.py").read_text()
    quoted = [block.partition("```")[0] for block in page.split("```python\n")[1:]]
    lines = [line.strip() for block in quoted for line in block.splitlines()]
    assert len(lines) > 40
    assert [line for line in lines if line != "..." and line not in example] == []


def test_the_manual_has_every_statement_of_the_example():
    page = "\n".join(block.text for block in blocks("python") if block.page == "docs/plugins.md")
    shown = {line.strip() for line in page.splitlines()}
    code = ACME.removeprefix(f'"""{ast.get_docstring(ast.parse(ACME))}"""')
    statements = (line.partition("  # ")[0].strip() for line in code.splitlines())
    assert [line for line in statements if line and line not in shown] == []


def members(holder):
    """Returns a class's attributes, its fields, and the parameters of its methods."""
    methods = [method for _, method in inspect.getmembers(holder, inspect.isfunction)]
    parameters = [name for method in methods for name in inspect.signature(method).parameters]
    return {*dir(holder), *getattr(holder, "__annotations__", ()), *parameters}


def test_every_name_in_the_manual_exists():
    exported = {name: getattr(one, name) for one in (plugin, testing) for name in one.__all__}
    classes = {name: members(one) for name, one in exported.items() if inspect.isclass(one)}
    classes |= {"self": classes["SortedAdapter"], "fields": classes["Fields"]}
    elsewhere = (ROOT / "schema.graphql").read_text() + PAGES["docs/configuration.md"]
    known = {*exported, *members(SettlementInput), *re.findall(r"\w+", elsewhere)}.union(
        *classes.values(),
        ("str", "bool", "int", "datetime", "__init__", "ValueError", GatewayError.code),
    )
    of_this_page = {"ACME", "ACME_", "ACME_API_KEY", "ACME_WORKSPACE", "PROVIDERS", "SIMULATORS"}
    graphql = {
        name: set(type_.fields)
        for name, type_ in SCHEMA.type_map.items()
        if name in classes and hasattr(type_, "fields")
    }

    def exists(name):
        holder, _, member = name.rpartition(".")
        if holder in classes:
            return member in classes[holder] | graphql.get(holder, set())
        return member in known

    names = {code for code in inline_code("docs/plugins.md") if re.fullmatch(r"\w+(\.\w+)?", code)}
    names -= {*of_this_page, "gateway.plugin", "gateway.toml", "oracle.py"}
    assert len(names) > 150
    assert sorted(name for name in names if not exists(name)) == []


def test_the_manuals_table_of_records_names_their_own_arguments():
    rows = re.findall(r"^\| `([A-Z]\w+)` \| (`.*) \|$", PAGES["docs/plugins.md"], re.MULTILINE)
    assert len(rows) == 7
    for record, arguments in rows:
        assert set(re.findall(r"`(\w+)`", arguments)) <= set(
            getattr(plugin, record).__struct_fields__
        )
