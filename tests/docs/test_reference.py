"""The manual's lists of keys, flags and error codes are those of the code."""

import re
import tomllib

import pytest

from gateway.cli import main
from gateway.config import auth, settings
from gateway.execution.errors import PARSE_FAILED, VALIDATION_FAILED
from gateway.model.errors import GatewayError
from tests.docs.manual import PAGES, blocks, inline_code

CONFIGURATION = PAGES["docs/configuration.md"]
TABLES = {
    "[sources.NAME]": [settings.SourceConfig],
    "[mirror]": [settings.MirrorConfig],
    "[cache]": [settings.CacheConfig],
    "[server]": [settings.ServerConfig],
    "[auth]": [auth.AuthConfig, auth.KeyConfig],
    "[auth.jwt]": [auth.JwtConfig],
    "[limits]": [settings.LimitsConfig],
    "[documents]": [settings.DocumentsConfig],
}
SUBTABLES = {"keys", "jwt", "issuers"}


def first_table(text, heading):
    """The cells of its rows."""
    table = re.search(r"^\|.*?\n\n", text.partition(f"\n## {heading}")[2] + "\n", re.M | re.S)[0]
    return [row.strip("| ").split(" | ") for row in table.strip().splitlines()[2:]]


def names_in(cell):
    return re.findall(r"`(\w+)`", cell)


@pytest.mark.parametrize("table", TABLES)
def test_each_configuration_table_lists_every_key_with_its_default(table):
    fields = {key: field for model in TABLES[table] for key, field in model.model_fields.items()}
    rows = first_table(CONFIGURATION, f"`{table}`")
    defaults = {key: default for keys, default, _ in rows for key in names_in(keys)}
    assert defaults.keys() == fields.keys() - SUBTABLES
    for key, default in defaults.items():
        if type(fields[key].default) in (bool, int, float):
            assert tomllib.loads(f"{key} = {default.strip('`')}") == {key: fields[key].default}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) - {"--help"}


@pytest.fixture
def help_of(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")

    def help_of(*command):
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--help"])
        return capsys.readouterr().out

    return help_of


def test_every_command_is_listed_with_its_flags(help_of):
    rows = first_table(CONFIGURATION, "Commands")
    listed = {usage.strip("`").split()[0]: flags_in(usage) for usage, _ in rows}
    commands = re.findall(r"^    (\w+) ", help_of(), re.MULTILINE)
    assert listed.keys() == {*commands, *flags_in(help_of())}
    for command in commands:  # Those that most commands share are described below the table.
        assert listed[command] == flags_in(help_of(command)) - {"--env-file", "--files", "--mirror"}


def test_every_command_line_has_only_flags_that_exist(help_of):
    texts = [block.text for block in blocks("sh")]
    texts += [code for page in PAGES for code in inline_code(page)]
    lines = re.findall(r"^invoice-gateway (\w+)([^#\n]*)", "\n".join(texts), re.MULTILINE)
    assert len(lines) > 10
    known = {command: flags_in(help_of(command)) for command in dict(lines)}
    assert [(command, rest) for command, rest in lines if flags_in(rest) - known[command]] == []


def test_every_error_code_is_listed():
    def codes_of(error):
        own = {error.code} if error.__module__.startswith("gateway.") else set()
        return own.union(*map(codes_of, error.__subclasses__()))

    rows = first_table(PAGES["docs/querying.md"], "Errors")
    listed = {code for codes, _ in rows for code in names_in(codes)}
    assert listed == codes_of(GatewayError) | {PARSE_FAILED, VALIDATION_FAILED}


def test_the_stripe_page_says_what_lacks_the_invoices_of_test_clocks():
    (paragraph,) = (text for text in PAGES["docs/stripe.md"].split("\n\n") if "test clock" in text)
    assert [word for word in ("missing", "totals", "mirror") if word not in paragraph] == []
