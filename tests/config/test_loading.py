import re
import tomllib
from pathlib import Path

import pytest

from gateway import Config, ConfigError, load_config
from gateway.config import settings

CLEAN = """\
[sources."sklep-ż"]
provider = "hyfin"
api_key = "${KEY}"
base_url = "https://api.example.com"
site_id = "7"
currency = "USD"
timezone = "Europe/Warsaw"
"""
TAMIO = '[sources.s]\nprovider = "tamio"\napi_key = "made-up-secret"\n'
DOCS = Path(__file__).parents[2] / "docs" / "configuration.md"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, encoding="utf-8", **environ):
        Path("gateway.toml").write_bytes(text.encode(encoding))
        return load_config(environ={"KEY": "made-up-secret", **environ})

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_ending_reads_the_same(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline), encoding) == load(CLEAN)


def test_slips_are_forgiven(load):
    sloppy = CLEAN.replace('"hyfin"', '"Hyfin "').replace("USD", "usd").replace(".com", ".com/")
    sloppy = sloppy.replace('"7"', "7").replace("Europe/Warsaw", "europe/warsaw")
    assert load(sloppy, KEY="made-up-secret\n") == load(CLEAN)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            TAMIO + "timeout_secs = 1",
            "sources.s.timeout_secs: unknown key; did you mean timeout_seconds?",
        ),
        (
            TAMIO.replace("api_key", "apikey"),
            "sources.s.apikey: unknown key; did you mean api_key?",
        ),
        (TAMIO.replace("sources", "source"), "source: unknown key; did you mean sources?"),
        (
            TAMIO + "[[auth.keys]]\nname = 'a'\nkey = 'b'\nsorces = []",
            "auth.keys[0].sorces: unknown key; did you mean sources?",
        ),
        (
            TAMIO.replace("tamio", "tamyo"),
            "sources.s.provider: 'tamyo' is no provider; did you mean tamio?",
        ),
        (
            TAMIO.replace("made-up-secret", "${UNSET}"),
            "sources.s.api_key: the environment variable UNSET is not set",
        ),
        (
            TAMIO.replace("made-up-secret", "made-up-secret\\nx"),
            "sources.s.api_key: it has a line break",
        ),
        (TAMIO.replace("tamio", "hyfin"), "sources.s.base_url: hyfin has no default"),
        (CLEAN.replace('currency = "USD"', ""), "currency: hyfin requires it"),
        (TAMIO + "site_id = '1'", "sources.s.site_id: tamio has no such setting"),
        (TAMIO + "base_url = 'api.example.com'", "sources.s.base_url: write a whole address"),
        (TAMIO + "rate_limit = 'lots'", 'sources.s.rate_limit: write it as "100/minute"'),
        (TAMIO + "timezone = 'Mars'", "sources.s.timezone: write an IANA time zone"),
        (
            TAMIO + "max_concurrency = 0",
            "sources.s.max_concurrency: it should be greater than or equal to 1",
        ),
        (
            TAMIO.replace("tamio", "alguna") + "webhook_secret = 'whsec_a'",
            "sources.s.webhook_secret: copy the whole",
        ),
        (TAMIO + "[cache]\nredis_url = 'redis://h'", "server.secret: replicas need the same one"),
        (TAMIO + "[cache]\nredis_url = 'made-up-secret'", "cache.redis_url: write it as redis://"),
        (
            TAMIO + "[auth.jwt]\nissuer = 'a'\naudience = 'b'",
            "auth.jwt.jwks_url: give either jwks_url or secret",
        ),
        (
            TAMIO + "[auth.jwt]\nissuer = 'a'\naudience = 'b'\nsecret = 'made-up-secret'",
            "auth.jwt.secret: use at least 32",
        ),
        (
            TAMIO + "[[auth.keys]]\nname = 'a'\nkey = 'b'\nsources = ['t']",
            "auth.keys[0].sources: 't' is no source",
        ),
        (
            TAMIO + "[documents]\nmanifests = ['none.json']",
            "documents.manifests[0]: there is no none.json",
        ),
        (TAMIO + "oops", "not valid TOML"),
        ("", "sources: it is required"),
    ],
)
def test_a_mistake_is_one_line_with_the_file_the_key_and_the_mend(load, text, expected):
    with pytest.raises(ConfigError) as raised:
        load(text)
    message = str(raised.value)
    assert message.startswith("gateway.toml: ")
    assert expected in message
    assert "\n" not in message
    assert "made-up-secret" not in message


def test_a_legacy_code_page_is_named_and_not_guessed(load):
    with pytest.raises(ConfigError, match="line 1 is not UTF-8"):
        load(CLEAN, "cp1250")


def test_the_flag_comes_before_the_variable_and_that_before_the_default(load, tmp_path):
    for name in ("flag", "variable"):
        (tmp_path / name).write_text(TAMIO.replace("sources.s", f"sources.{name}"))
    assert list(load(TAMIO, GATEWAY_CONFIG="variable").sources) == ["variable"]
    assert list(load_config("flag", {"GATEWAY_CONFIG": "variable"}).sources) == ["flag"]


@pytest.mark.usefixtures("load")
def test_with_no_file_the_environment_makes_the_sources():
    environ = {
        "TAMIO_API_KEY": "a",
        "HYFIN_API_KEY": "b",
        "HYFIN_BASE_URL": "https://h.example.com",
        "HYFIN_CURRENCY": "usd",
        "GATEWAY_API_KEY": "c",
    }
    with pytest.raises(ConfigError, match="HYFIN_SITE_ID: hyfin requires it"):
        load_config(environ=environ)
    config = load_config(environ=environ | {"HYFIN_SITE_ID": "1"})
    assert (list(config.sources), config.auth.keys[0].key.get_secret_value()) == (
        ["hyfin", "tamio"],
        "c",
    )
    with pytest.raises(ConfigError, match="no gateway"):
        load_config(environ={})


def test_the_manual_names_every_key_and_its_example_is_valid():
    text = DOCS.read_text(encoding="utf-8")
    sections = [
        s
        for s in vars(settings).values()
        if isinstance(s, type) and s.__name__.endswith("Config") and s is not Config
    ]
    assert [
        key
        for section in sections
        for key in section.model_fields
        if f"`{key}`" not in text and f"auth.{key}]" not in text
    ] == []
    for example in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        assert Config.model_validate(tomllib.loads(example)).sources
