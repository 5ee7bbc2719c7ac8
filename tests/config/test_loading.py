import json
import re
import tomllib
from pathlib import Path

import pytest

from gateway import Config, ConfigError, load_config
from gateway.config import settings
from tests.support.network import PrivateCa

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
def test_a_config_file_reads_the_same_in_any_encoding_and_line_ending(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline), encoding) == load(CLEAN)


def test_harmless_slips_in_values_are_normalized(load):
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
            "sources.s.provider: 'tamyo' is not a provider; did you mean tamio?",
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
        (
            TAMIO + "[cache]\nredis_url = 'redis://h'",
            "server.secret: with Redis, replicas must share",
        ),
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
            "auth.keys[0].sources: 't' is not a source",
        ),
        (
            TAMIO + "[documents]\nmanifests = ['none.json']",
            "documents.manifests[0]: there is no none.json",
        ),
        (TAMIO + "[auth.keys]\nname = 'a'\nkey = 'b'", "under [[auth.keys]], with double"),
        (TAMIO + "[auth]\nkeys = ['made-up-secret']", "a table under [[auth.keys]]"),
        (TAMIO + "[[auth.jwt]]\nissuer = 'a'", "write [auth.jwt], with single brackets"),
        (TAMIO.replace("[sources.s]", "[[sources.s]]"), "write [sources.s], with single"),
        (TAMIO.replace("[sources.s]", "[[sources]]"), "write [sources.NAME] for each source"),
        (TAMIO.replace("sources.s", "sources"), "a table, such as [sources.shop]"),
        (TAMIO + "redis_url = 'a'", "sources.s.redis_url: unknown key; it belongs under [cache]"),
        (TAMIO + "[server]\ncors_origins = 'https://a.example'", 'cors_origins = ["..."]'),
        (TAMIO + "[server]\ncors_origins = ['localhost:3000']", "an origin has a scheme"),
        (TAMIO + "[server]\ncors_origins = ['null']", "an origin has a scheme"),
        (TAMIO + "[server]\ncors_origins = ['app://a/b']", "an origin has a scheme"),
        (TAMIO.replace("made-up-secret", "${UNSET}"), "--env-file"),
        (TAMIO + "proxy = 'ada:made-up-secret@proxy:3128'", "proxy: write it as http://proxy"),
        (TAMIO + "proxy = 'http://ada:made-up-secret/@proxy'", "percent-encoded"),
        (TAMIO + "proxy = 'socks5://ada:made-up-secret@proxy'", "proxy: SOCKS is not supported"),
        (TAMIO + "ca_file = 'none.pem'", "sources.s.ca_file: there is no none.pem"),
        (TAMIO + "ca_file = '~nobody-at-all/ca.pem'", "sources.s.ca_file: there is no"),
        (TAMIO + "ca_file = 'gateway.toml'", "gateway.toml holds no certificate"),
        (TAMIO + "ca_file = '.'", "sources.s.ca_file: . cannot be read"),
        (TAMIO + "download_hosts = ['*']", "download_hosts[0]: write a host alone"),
        (TAMIO + "download_hosts = ['a.example/bucket']", "download_hosts[0]: write a host alone"),
        (TAMIO + "base_url = 'https://a..example'", "sources.s.base_url: write a whole address"),
        (TAMIO + "base_url = 'https://a.example:99999'", "base_url: write a whole address"),
        (TAMIO + "[cache]\nmax_megabytes = 1e308", "cache.max_megabytes: it should be less"),
        (TAMIO + "[cache]\nredis_url = 'redis://h/cache'", "its path is the database's number"),
        (TAMIO + "[cache]\nredis_url = 'redis://:made-up-secret@h?tls=1'", "option 'tls'"),
        (TAMIO + "[cache]\nredis_url = 'redis://h?ssl_cert_reqs=none'", "write rediss://"),
        (TAMIO + "[cache]\nredis_url = 'rediss://h?ssl_cert_reqs=x'", "option 'ssl_cert_reqs'"),
        (TAMIO + "[cache]\nredis_url = 'redis://h?decode_responses=1'", "'decode_responses'"),
        (TAMIO + "[cache]\nredis_url = 'redis://h?socket_timeout=x'", "option 'socket_timeout'"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="nested"),
        ("```toml\n" + TAMIO, "remove the lines of ```"),
        (TAMIO.replace("= ", "=\u00a0"), "an unusual space; type it again"),
        (TAMIO + "timezone = “UTC”", "use straight quotes"),
        (TAMIO + 'ca_file = "C:\\certs"', "backslashes in single quotes"),
        (TAMIO + "[server]\ngraphiql = False", "in lower case"),
        (TAMIO + "timezone: UTC", "write key = value"),
        (TAMIO + "proxy = ${KEY}", "put the value in quotes"),
        (TAMIO + "[[auth.keys]]\nname = ''\nkey = 'b'", "name: it is empty"),
        (TAMIO + "oops", "not valid TOML"),
        ("", "sources: it is required"),
    ],
)
def test_a_mistake_is_one_line_with_the_file_the_key_and_the_fix(load, text, expected):
    with pytest.raises(ConfigError) as raised:
        load(text)
    message = str(raised.value)
    assert message.startswith("gateway.toml: ")
    assert expected in message
    assert "\n" not in message
    assert "made-up-secret" not in message


def mistakes(load, text, **environ):
    with pytest.raises(ConfigError) as raised:
        load(text, **environ)
    return [mistake.removeprefix("gateway.toml: ") for mistake in raised.value.mistakes]


def test_every_mistake_in_a_file_is_named_once(load):
    text = (
        CLEAN.replace("api_key", "apikey")
        .replace("site_id", "siteid")
        .replace('currency = "USD"', "")
    )
    text += "proxy = '${UNSET}'\n[auth.keys]\nname = 'a'\n[auth.jwt]\nissuer = '$KEY'\n"
    assert sorted(mistake.partition(": ")[0] for mistake in mistakes(load, text)) == [
        "auth.jwt.audience",
        "auth.jwt.issuer",
        "auth.jwt.jwks_url",
        "auth.keys",
        "sources.sklep-ż.apikey",
        "sources.sklep-ż.currency",
        "sources.sklep-ż.proxy",
        "sources.sklep-ż.siteid",
    ]


@pytest.mark.parametrize("name", ["KEY", "UNSET_KEY"])
@pytest.mark.parametrize(
    "form",
    ["$N", "%N%", "{N}", "{{ N }}", "$(N)", "$env:N", "${N", "${ N }", "${N:-x}", "${env.N}"],
)
def test_a_variable_in_another_notation_is_refused_with_the_right_one(load, form, name):
    assert mistakes(load, TAMIO.replace("made-up-secret", form.replace("N", name))) == [
        f"sources.s.api_key: write ${{{name}}}, exactly so, to read the environment variable"
    ]


def test_a_variable_in_another_notation_within_a_url_is_refused(load):
    assert "write ${KEY}" in mistakes(load, TAMIO + "proxy = 'http://ada:$KEY@proxy'")[0]


@pytest.mark.parametrize("key", ["$3cr3t", "$aB9xQ", "pa$SWORD", "a%AB%c", "x${9y", "x${y9z"])
def test_a_secret_may_hold_a_dollar_sign(load, key):
    config = load(TAMIO.replace("made-up-secret", key))
    assert config.sources["s"].api_key.get_secret_value() == key


@pytest.mark.parametrize(
    ("auth", "keys"),
    [
        ("", ["variable"]),
        ("[auth]", ["variable"]),
        ("[auth]\nanonymous = false\nkeys = []", ["variable"]),
        ("[[auth.keys]]\nname = 'a'\nkey = 'file'", ["file"]),
        ("[auth.jwt]\nissuer = 'a'\naudience = 'b'\njwks_url = 'https://a.example'", []),
    ],
)
def test_the_api_key_variable_applies_unless_the_file_has_credentials(load, auth, keys):
    config = load(TAMIO + auth, GATEWAY_API_KEY="variable")
    assert [key.key.get_secret_value() for key in config.auth.keys] == keys


@pytest.mark.parametrize(
    ("text", "secret"),
    [("[cache]\nredis_url = 'redis://h'", "variable"), ("[server]\nsecret = 'file'", "file")],
)
def test_the_secret_variable_applies_unless_the_file_has_a_secret(load, text, secret):
    assert load(TAMIO + text, GATEWAY_SECRET="variable").server.secret.get_secret_value() == secret


@pytest.mark.parametrize(
    "url",
    [
        "redis://ada:p%40ss@h:6380/2?socket_timeout=1&client_name=a&health_check_interval=5",
        "rediss://h?ssl_cert_reqs=none&ssl_check_hostname=false",
        "unix:///run/redis.sock?db=1",
    ],
)
def test_redis_options_that_work_are_accepted(load, url):
    assert load(f"{TAMIO}[cache]\nredis_url = '{url}'", GATEWAY_SECRET="s").cache.redis_url


@pytest.mark.filterwarnings("error")
def test_the_configuration_serializes_to_json_with_its_secrets_masked(load):
    text = CLEAN + "webhook_secret = '${KEY}'\nproxy = 'http://ada:${KEY}@proxy'\n"
    text += "[cache]\nredis_url = 'redis://:${KEY}@h'\n[server]\nsecret = '${KEY}'\n"
    text += "[[auth.keys]]\nname = 'a'\nkey = '${KEY}'\n[auth.jwt]\nissuer = 'a'\naudience = 'b'\n"
    text += "secret = '${KEY}${KEY}${KEY}'\nproxy = 'http://ada:${KEY}@proxy'"
    config = load(text)
    dumped = config.model_dump_json()
    source = json.loads(dumped)["sources"]["sklep-ż"]
    assert (source["api_key"], source["timezone"]) == ("**********", "Europe/Warsaw")
    assert "made-up-secret" not in f"{dumped} {config!r} {config.model_dump()}"
    assert Config.model_validate(config.model_dump()) == config


@pytest.mark.usefixtures("load")
def test_the_environment_alone_can_set_the_network_keys(tmp_path):
    PrivateCa(tmp_path)
    environ = {
        "TAMIO_API_KEY": "a",
        "TAMIO_PROXY": "http://proxy:3128",
        "TAMIO_CA_FILE": "ca.pem",
        "TAMIO_DOWNLOAD_HOSTS": "a.example, *.B.example",
    }
    source = load_config(environ=environ).sources["tamio"]
    assert (source.proxy.get_secret_value(), source.ca_file, source.download_hosts) == (
        "http://proxy:3128",
        Path("ca.pem"),
        ["a.example", "*.b.example"],
    )
    with pytest.raises(ConfigError, match="environment: TAMIO_DOWNLOAD_HOSTS: write a host"):
        load_config(environ=environ | {"TAMIO_DOWNLOAD_HOSTS": "a.example/b"})


def test_a_legacy_code_page_is_named_and_not_guessed(load):
    with pytest.raises(ConfigError, match="line 1 is not UTF-8"):
        load(CLEAN, "cp1250")


def test_the_config_path_comes_from_the_flag_then_the_variable_then_the_default(load, tmp_path):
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
