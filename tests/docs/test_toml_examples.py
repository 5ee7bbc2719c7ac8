"""Every TOML example of the manual, loaded as a user's file is."""

import re
import tomllib

import pytest

from gateway import load_config
from gateway.config.warnings import config_warnings
from tests.docs.manual import ROOT, blocks
from tests.support.network import PrivateCa
from tests.support.processes import toml

PYPROJECT = [block for block in blocks("toml") if block.text.startswith("[project")]
GATEWAY = [block for block in blocks("toml") if block not in PYPROJECT]
MADE_UP = "made-up-value-that-is-long-enough-for-a-secret"
SHAPED = {
    "HTTPS_PROXY": "http://proxy.example.com:3128",
    "STRIPE_WEBHOOK_SECRET": "whsec_madeUpSigningSecret",
}
MINIMAL = {
    "sources": {"shop": {"provider": "tamio", "api_key": MADE_UP}},
    "mirror": {"url": "invoices.db"},
    "auth": {"keys": [{"name": "office", "key": MADE_UP}]},
}
"""What a partial example takes for granted."""


def merged(base, changes):
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: merged(base.get(key), value) for key, value in changes.items()}


@pytest.mark.parametrize("example", GATEWAY, ids=str)
def test_each_documented_configuration_loads_without_a_warning(example, tmp_path):
    PrivateCa(tmp_path).file.rename(tmp_path / "company-ca.pem")
    (tmp_path / "persisted-documents.json").write_text("{}")
    names = re.findall(r"\$\{(\w+)\}", example.text)
    environ = {name: SHAPED.get(name, MADE_UP) for name in names}
    path = tmp_path / "gateway.toml"
    path.write_text(toml(merged(MINIMAL, tomllib.loads(example.text))))

    assert config_warnings(load_config(path, environ), environ) == []


def test_the_documented_entry_point_is_that_of_the_example_plug_in():
    (example,) = PYPROJECT
    real = tomllib.loads((ROOT / "examples/acme-plugin/pyproject.toml").read_text())
    assert merged(real, tomllib.loads(example.text)) == real
