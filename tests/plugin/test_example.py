"""The example is installed by pip, and used from another process as the manual says."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.plugins import ACME, EXAMPLE, serving_acme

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
