"""`NAME_FILE` stands for `NAME`, and some keys take a list of secrets."""

import json
import os
from pathlib import Path

import pytest

from gateway import Config, ConfigError, load_config
from gateway.config.environment import read_env_file
from gateway.config.warnings import config_warnings

SECRET = "made-up-secret-of-sufficient-length"
SOURCE = '[sources.shop]\nprovider = "stripe"\napi_key = "${KEY}"\n'


@pytest.fixture(autouse=True)
def _secret_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("secret").write_text(f"{SECRET}\n")


def load(text=None, **environ):
    if text:
        Path("gateway.toml").write_text(text)
    return load_config(environ=environ if text else {"TAMIO_API_KEY": SECRET, **environ})


@pytest.mark.parametrize(
    "name",
    [
        "GATEWAY_API_KEY",
        "GATEWAY_SECRET",
        "GATEWAY_MIRROR_URL",
        "STRIPE_API_KEY",
        "TAMIO_WEBHOOK_SECRET",
    ],
)
def test_a_file_gives_the_same_configuration_as_its_variable(name):
    assert load(**{f"{name}_FILE": "secret"}) == load(**{name: SECRET}) != load()
    assert load(**{f"{name}_FILE": "secret", name: ""}) == load(**{name: SECRET})
    with pytest.raises(ConfigError, match=f"{name}_FILE: {name} is set as well"):
        load(**{f"{name}_FILE": "secret", name: SECRET})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["", "\n", "\r\n", " \n  \n"])
def test_a_reference_reads_the_file_without_its_last_line_break(encoding, end):
    Path("secret").write_bytes((SECRET + end).encode(encoding))
    config = load(SOURCE + '[mirror]\nurl = "postgresql://me:${KEY}@db/x"', KEY_FILE="secret")
    assert config.mirror.url.get_secret_value() == f"postgresql://me:{SECRET}@db/x"


def test_an_env_file_may_name_a_secret_file_and_refer_to_it():
    Path(".env").write_text("KEY_FILE=secret\nURL=redis://:${KEY}@cache\n")
    assert read_env_file(Path(".env"), {})["URL"] == f"redis://:{SECRET}@cache"


@pytest.mark.parametrize(
    ("path", "cause"),
    [(SECRET, "no such file"), (".", "a folder"), ("pipe", "no such file"), ("blank", "empty")],
)
def test_an_unusable_file_stops_the_start_and_is_not_quoted(path, cause):
    Path("blank").write_text(" \n")
    os.mkfifo("pipe")
    for name in ("GATEWAY_API_KEY_FILE", "KEY_FILE"):
        with pytest.raises(ConfigError, match=f"^environment: {name}: .*{cause}") as raised:
            load(SOURCE, **{"KEY_FILE": "secret", name: path})
        assert SECRET not in str(raised.value)


@pytest.mark.parametrize(
    ("environ", "warning"),
    [
        ({"GATEWAY_MIRROR_URL": ""}, "GATEWAY_MIRROR_URL is empty, and so the mirror is off"),
        ({"GATEWAY_MIRROR_URL_FILE": ""}, "GATEWAY_MIRROR_URL_FILE is empty"),
        ({"GATEWAY_API_KEY_FILE": ""}, "GATEWAY_API_KEY_FILE is empty"),
        ({"GATEWAY_FILES": ""}, "GATEWAY_FILES is empty"),
        ({"STRIPE_WEBHOOK_SECRET": ""}, "STRIPE_WEBHOOK_SECRET is empty"),
        ({"GATEWAY_SECRET_FILE": "secret"}, "GATEWAY_SECRET_FILE is set but not used"),
        ({"GATEWAY_APIKEY_FILE": "secret"}, "did you mean GATEWAY_API_KEY_FILE?"),
        ({"GATEWAY_MIROR_URL": "invoices.db"}, "did you mean GATEWAY_MIRROR_URL?"),
        ({"TAMIO_WEBHOOK_SECRET_FILE": "secret"}, "no source while TAMIO_API_KEY has no value"),
    ],
    ids=str,
)
def test_a_variable_without_effect_gets_a_warning(environ, warning):
    config = load(SOURCE + f'[server]\nsecret = "other-{SECRET}"', KEY=SECRET, **environ)
    (added,) = set(config_warnings(config, environ)) - set(config_warnings(config, {}))
    assert warning in added


def test_a_single_secret_stays_single_and_a_list_is_masked():
    text = SOURCE + 'webhook_secret = ["whsec_${KEY}", "whsec_old"]\n[server]\nsecret = "${KEY}"'
    config = load(text, KEY=SECRET)
    assert config.server.secret.get_secret_value() == SECRET
    dumped = json.loads(config.model_dump_json())
    assert dumped["sources"]["shop"]["webhook_secret"] == [dumped["server"]["secret"]] * 2
    assert Config.model_validate(config.model_dump()) == config
    assert any("webhook_secret is short" in warning for warning in config_warnings(config, {}))


@pytest.mark.parametrize(
    ("line", "mistake"),
    [
        ("[server]\nsecret = []", "server.secret: the list is empty"),
        ('[server]\nsecret = ["new", ""]', "server.secret: it is empty"),
        ('[server]\nsecret = ["new", 1]', "server.secret: put it in quotes"),
        ('[server]\nsecret = ["new", "${OLD}"]', "server.secret[1]: the environment variable OLD"),
        ('webhook_secret = ["whsec_new", "old"]', "webhook_secret: copy the whole signing secret"),
        ('[auth.jwt]\nissuer = "a"\naudience = "b"\nsecret = ["${KEY}", "old"]', "at least 32"),
    ],
)
def test_every_secret_in_a_list_is_checked(line, mistake):
    with pytest.raises(ConfigError) as raised:
        load(SOURCE + line, KEY=SECRET)
    assert [mistake in line for line in raised.value.mistakes] == [True]
