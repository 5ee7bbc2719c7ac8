"""`--env-file`, and the standard variables that the gateway's libraries read."""

import asyncio
import os
from asyncio.subprocess import DEVNULL, PIPE
from pathlib import Path

import pytest

from tests.support.harness import Caller, codes
from tests.support.network import PrivateCa, nginx
from tests.support.processes import COMMAND, serving_gateway

READERS = [("check",), ("query", "{ __typename }"), ("serve", "--port", 0)]


@pytest.fixture
def config(sandbox):
    return {"sources": {"shop": sandbox["tamio"].settings()}}


@pytest.fixture
def lines(sandbox):
    settings = sandbox["tamio"].settings()
    return f"TAMIO_BASE_URL={settings['base_url']}\nTAMIO_API_KEY={settings['api_key']}\n"


async def test_an_env_file_is_read_only_when_it_is_named(command, lines):
    Path(".env").write_text(lines)
    status, _, err = await command("check")
    assert (status, "--env-file .env" in err) == (2, True)
    assert (await command("check", "--env-file", ".env"))[0] == 0
    status, out, _ = await command("query", "--env-file", ".env", "{ sources { name } }")
    assert (status, "tamio" in out) == (0, True)


async def test_an_environment_variable_overrides_the_env_file(command, lines):
    Path(".env").write_text(lines)
    status, out, _ = await command("check", "--env-file", ".env", TAMIO_API_KEY="another")
    assert (status, "PROVIDER_AUTH_FAILED" in out) == (1, True)


async def test_env_file_variables_reach_libraries_too(command, sandbox, lines, tmp_path):
    ca, plain = PrivateCa(tmp_path), sandbox["tamio"].origin
    with nginx(tmp_path, f"location / {{ proxy_pass {plain}; }}", ca.issue()) as secure:
        Path(".env").write_text(f"{lines.replace(plain, secure)}SSL_CERT_FILE=ca.pem")
        assert (await command("check", "--env-file", ".env"))[0] == 0


async def test_serve_takes_its_staff_key_from_the_env_file_beside_a_config_file(config, tmp_path):
    env_file, key = tmp_path / ".env", "a-made-up-staff-key"
    env_file.write_text(
        f"GATEWAY_API_KEY={key}\nPROMETHEUS_MULTIPROC_DIR={tmp_path}\nWEB_CONCURRENCY=x"
    )
    async with serving_gateway(tmp_path, config, "--env-file", env_file, stderr=DEVNULL) as server:
        caller = Caller(server.url)
        async with caller.http:
            assert codes(await caller.ask("{ __typename }")) == ["UNAUTHENTICATED"]
            metrics = await caller.http.get("/metrics", headers={"authorization": f"Bearer {key}"})
    assert 'gateway_requests_total{route="graphql",status="401"} 1.0' in metrics.text


@pytest.mark.parametrize("arguments", READERS, ids=lambda arguments: arguments[0])
async def test_a_bad_variable_is_one_line_and_status_2(command, config, arguments):
    Path("junk").write_text("no certificate")
    for name, value in (
        ("SSL_CERT_FILE", "nothing"),
        ("SSL_CERT_FILE", "junk"),
        ("SSL_CERT_FILE", "."),
        ("SSL_CERT_DIR", "nothing"),
        ("SSLKEYLOGFILE", "nothing/keys"),
        ("PROMETHEUS_MULTIPROC_DIR", "nothing"),
        ("PROMETHEUS_MULTIPROC_DIR", "junk"),
        ("PROMETHEUS_MULTIPROC_DIR", ""),
        ("GATEWAY_API_KEY", "“made-up”"),
        ("GATEWAY_SECRET", "caf\udce9"),
    ):
        status, out, err = await command(*arguments, config=config, **{name: value})
        assert (status, out, err.count("\n")) == (2, "", 1), (name, value, err)
        assert err.startswith(f"invoice-gateway: environment: {name}: ")


async def test_a_bad_tracing_variable_is_named(command, config):
    config["server"] = {"tracing": True}
    variables = {"OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT": "many"}
    status, _, err = await command("check", config=config, **variables)
    assert (status, "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT" in err) == (2, True)


async def test_serve_refuses_a_redis_option_that_would_stop_it_answering(command, config):
    config |= {"cache": {"redis_url": "redis://127.0.0.1:1/0?ssl=true"}, "server": {"secret": "s"}}
    status, _, err = await command("serve", "--port", 0, config=config)
    assert (status, "'ssl'" in err, "rediss://" in err) == (2, True, True)


async def test_each_configuration_error_gets_its_own_line(command, config):
    config |= {"cach": {}, "limits": {"max_depth": 0}, "server": {"log_level": "loud"}}
    status, _, err = await command("check", config=config)
    assert (status, err.count("invoice-gateway: gateway.toml: "), err.count("\n")) == (2, 3, 3)


@pytest.mark.parametrize("flag", ["--config", "--env-file"])
async def test_an_empty_or_missing_flag_value_does_not_fall_back_to_the_default(
    command, config, flag
):
    for name in ("", "nothing", "."):
        assert (await command("check", flag, name, config=config))[0] == 2


async def test_a_value_that_the_locale_cannot_hold_is_named(tmp_path):
    (tmp_path / ".env").write_text("GATEWAY_SECRET=zażółć", encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "check", "--demo", "--env-file", tmp_path / ".env", env=ascii_only, stderr=PIPE
    )
    _, err = await process.communicate()
    assert (process.returncode, b"GATEWAY_SECRET: this locale" in err) == (2, True)


async def test_a_closed_output_pipe_causes_no_traceback():
    shell = await asyncio.create_subprocess_exec(
        "sh", "-c", '"$@" schema | true', "sh", *COMMAND, stderr=PIPE
    )
    assert await shell.communicate() == (None, b"")
