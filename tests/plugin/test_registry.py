"""What a plug-in gets by being installed, and what a broken one costs."""

import json
import pickle
import re
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest

from gateway import Config, ConfigError, create_app, load_config
from tests.support.harness import AUTH, STAFF_KEY, Client, codes, token
from tests.support.plugins import ACME, acme_with, write_metadata
from tests.support.processes import toml

ROOT = Path(__file__).parents[2]
WORKSPACE = 'plugin.Setting("workspace", is_required=True)'
PROVIDERS = '{ __type(name: "Provider") { enumValues { name } } }'


def mistakes(tmp_path, **sources):
    (tmp_path / "gateway.toml").write_text(toml({"sources": sources}))
    with pytest.raises(ConfigError) as raised:
        create_app(load_config(tmp_path / "gateway.toml", {}))
    return [mistake.partition("gateway.toml: ")[2] or mistake for mistake in raised.value.mistakes]


@pytest.fixture
async def on_acme(acme):
    clients = []

    def on_acme(**sections):
        clients.append(Client({"sources": {"shop": acme}, **sections}))
        return clients[-1]

    yield on_acme
    for client in clients:
        await client.close()


@pytest.mark.parametrize("server", [{}, {"fast_path": False}, {"federation": True}], ids=str)
async def test_a_plugins_details_are_typed_and_guarded(install, on_acme, server):
    install()
    client = on_acme(auth=AUTH, server=server)
    selection = "details { ... on AcmeDetails { project margin { amount } } }"
    staffs = await client.invoice("shop", "inv_4", selection, token=STAFF_KEY)
    assert staffs == {"details": {"project": "Canyon", "margin": {"amount": "3.00"}}}
    ada = token(invoice_customers={"shop": "ada"})
    own, errors = await client.try_invoice("shop", "inv_4", selection, token=ada)
    assert (own["details"], codes(errors)) == ({"project": "Canyon", "margin": None}, ["FORBIDDEN"])


async def test_a_customer_sees_nothing_unless_the_adapter_says_so(install, on_acme):
    install(re.sub(r" +shown_from=.*\n", "", ACME))
    client, ada = on_acme(auth=AUTH), token(invoice_customers={"shop": "ada"})
    assert len((await client.page(token=STAFF_KEY)).nodes) == 5
    assert (await client.page(token=ada)).nodes == []
    assert await client.invoice("shop", "inv_4", "id", token=ada) is None


async def test_a_plugins_calls_count_against_the_limits(install, on_acme):
    install()
    totals = await on_acme(limits={"max_provider_calls": 1}).totals()
    assert [error["code"] for error in totals["sourceErrors"]] == ["LIMIT_EXCEEDED"]


async def test_a_plugin_works_without_details(install, on_acme):
    install(re.sub(r" +(detail_types|details)\b ?=.*\n", "", ACME))
    assert await on_acme().invoice("shop", "inv_4", "details { __typename }") == {"details": None}


async def test_a_plugin_may_extend_a_built_in_adapter(install, sandbox):
    install("from gateway.providers.tamio.adapter import Tamio\nclass Acme(Tamio): name = 'acme'")
    client = Client({"sources": {"shop": sandbox["tamio"].settings() | {"provider": "acme"}}})
    page = await client.page(1, selection="details { __typename }")
    await client.close()
    assert page.nodes[0]["details"] == {"__typename": "TamioDetails"}


async def test_a_plugin_is_in_the_schema_only_when_a_source_uses_it(install, command, acme, client):
    install()
    assert await command("schema") == (0, (ROOT / "schema.graphql").read_text(), "")
    assert "ACME" not in json.dumps(await client.data(PROVIDERS))
    _, sdl, _ = await command("schema", "--config", "gateway.toml", config={"sources": {"a": acme}})
    assert ("  ACME\n" in sdl, "type AcmeDetails {" in sdl) == (True, True)


async def test_check_tries_a_plugin_from_the_environment_alone(install, command, acme):
    install()
    variables = {"ACME_API_KEY": acme["api_key"], "ACME_BASE_URL": acme["base_url"]}
    missing = "invoice-gateway: environment: ACME_WORKSPACE: acme requires it; add it\n"
    assert await command("check", **variables) == (2, "", missing)
    status, out, _ = await command("check", **variables, ACME_WORKSPACE="north")
    assert status == 0
    assert re.search(r"acme +acme +yes +ok +2 rows +read +0 +0", out)


def test_a_plugins_settings_apply_only_to_its_own_sources(install, acme, tmp_path):
    install()
    misspelt = {"provider": "acme", "api_key": "k", "workspce": "w", "site_id": "s"}
    other = {"provider": "tamio", "api_key": "k", "workspace": "w"}
    found = mistakes(tmp_path, a=misspelt, b=other, c=acme | {"provider": "acne"})
    assert found[:2] == [
        "sources.a.site_id: acme has no such setting; remove it",
        "sources.a.workspce: unknown key; did you mean workspace?",
    ]
    assert found[2].startswith("sources.b.workspace: unknown key; use one of ")
    assert found[3] == "sources.c.provider: 'acne' is not a provider; did you mean acme?"
    assert mistakes(tmp_path, a=acme | {"workspace": ["w"]}) == [
        "sources.a.workspace: it should be a valid string"
    ]


async def test_a_plugins_settings_are_attributes_and_a_secret_one_is_masked(install, acme, on_acme):
    install(acme_with((WORKSPACE, WORKSPACE.replace(")", ", is_secret=True)"))))
    config = Config.model_validate({"sources": {"shop": acme}})
    source = config.sources["shop"]
    assert (source.workspace.get_secret_value(), source.site_id) == ("north", None)
    assert json.loads(config.model_dump_json())["sources"]["shop"]["workspace"] == "**********"
    assert "north" not in repr(config)
    assert Config.model_validate(config.model_dump()) == config
    assert await on_acme().invoice("shop", "inv_1", "number") == {"number": "A-1"}


def changed(old, new):
    return {"code": acme_with((old, new))}


BROKEN = {
    "importing plugin_:Acme raised ModuleNotFoundError: No module named 'absent'": {"code": "import absent"},
    "raised SyntaxError": {"code": "def"},
    "raised SystemExit: two lines": {"code": "raise SystemExit('two\\nlines')"},
    "has no attribute 'Other'": {"attribute": "Other"},
    "must name a class that extends one of SortedAdapter, OffsetAdapter, CursorAdapter, FeedAdapter": {"attribute": "STATUSES"},
    "Acme lacks headers": changed("def headers", "def header"),
    "Acme.name must be 'acme', as its entry point is": changed('name = "acme"', "pass"),
    "Acme.description must be a sentence": changed("description = ", "summary = "),
    "Acme.settings must be a tuple of Setting": changed(f"({WORKSPACE},)", WORKSPACE),
    "Acme.default_rate_limit: write it as": changed("10/second", "fast"),
    "Acme.page must be async": {"code": ACME + "Acme.page = lambda *_: None"},
    "Acme signs webhooks, but lacks verify_webhook": {"code": ACME + "Acme.signs_webhooks = True"},
    "write its setting 'Work-Space' in snake_case": changed('"workspace",', '"Work-Space",'),
    "every source has timezone, so its setting needs another name": changed('"workspace",', '"timezone",'),
    "AcmeDetails must have fields, each declared as Annotated": changed("Annotated[str | None, plugin.PublicField(\"The project that is billed.\")]", "str"),
    "AcmeDetails.project has a type that details cannot hold": changed("Annotated[str |", "Annotated[float |"),
    "AcmeDetails must not hold itself": changed("Annotated[str | None", 'Annotated["AcmeDetails | None"'),
    "the schema already has a type named TamioDetails": changed("AcmeDetails", "TamioDetails"),
    "the schema already has a type named PageInfo": changed("AcmeDetails", "PageInfo"),
    "its name must be a small letter, then": {"name": "Acme-Pay"},
    "its environment variables would be the gateway's own": {"name": "gateway"},
}  # fmt: skip


@pytest.mark.parametrize("problem", BROKEN)
async def test_a_broken_plugin_is_one_line_and_stops_only_a_gateway_that_uses_it(
    install, command, sandbox, acme, problem
):
    package, name = install(**BROKEN[problem]), BROKEN[problem].get("name", "acme")
    start = f"the plug-in {name!r} of {package} 1.0 cannot be used: "

    variables = {"TAMIO_API_KEY": "made-up-api-key", "GATEWAY_API_KEY": STAFF_KEY}
    variables["TAMIO_BASE_URL"] = sandbox["tamio"].settings()["base_url"]
    status, out, err = await command("check", **variables)
    (warning,) = (line for line in out.splitlines() if "plug-in" in line)
    assert (status, err) == (0, "")
    assert warning.startswith(f"Warning: {start}")
    assert problem.replace("plugin_", package) in warning

    status, out, err = await command("check", config={"sources": {"a": acme | {"provider": name}}})
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.endswith(warning.removeprefix("Warning: ") + "\n")


@pytest.mark.parametrize(
    ("bug", "problem"),
    [
        ("__init__ = lambda self, account: int(account.api_key)", "__init__ raised ValueError at "),
        ("headers = lambda self: {}[self.account.api_key]", "headers raised KeyError at plugin_"),
        ("headers = lambda self: None", "headers must give a dict"),
        ("headers = lambda self: {'Version': 2}", "headers must give a dict"),
    ],
)
async def test_a_plugins_bug_at_startup_is_one_line_without_the_key(
    install, command, acme, bug, problem
):
    install(f"{ACME}Acme.{bug}")
    status, out, err = await command("check", config={"sources": {"shop": acme}})
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "sources.shop: the plug-in 'acme' of " in err
    assert (f"Acme.{problem}" in err, acme["api_key"] in err) == (True, False)


async def test_a_broken_plugin_that_a_variable_asks_for_is_named(install, command):
    install("import absent")
    status, _, err = await command("check", ACME_API_KEY="k")
    assert (status, err.startswith("invoice-gateway: environment: ACME_API_KEY: the plug-in")) == (
        2,
        True,
    )


async def test_a_built_in_provider_keeps_its_name(install, command):
    install(acme_with(('"acme"', '"tamio"')), name="tamio")
    status, out, _ = await command("check", "--demo")
    assert (status, out.count("a built-in provider has that name")) == (0, 1)


def test_neither_of_two_plugins_with_one_name_is_used(install, acme, tmp_path):
    install(), install()
    (mistake,) = mistakes(tmp_path, a=acme)
    assert mistake.endswith("another plug-in has that name; uninstall one of them")


async def test_two_plugins_with_one_type_name_clash_only_when_both_are_used(
    install, acme, on_acme, tmp_path
):
    install(), install(acme_with(('"acme"', '"zenith"')), name="zenith")
    assert await on_acme().invoice("shop", "inv_1", "number") == {"number": "A-1"}
    (mistake,) = mistakes(tmp_path, a=acme, z=acme | {"provider": "zenith"})
    assert re.fullmatch("the plug-in 'zenith' .* has a type named AcmeDetails; rename .*", mistake)


async def test_another_packages_damaged_metadata_does_not_stop_discovery(
    install, on_acme, tmp_path, monkeypatch
):
    install()
    write_metadata(tmp_path / "damaged", "damaged", "no equals sign")
    monkeypatch.syspath_prepend(tmp_path / "damaged")
    assert await on_acme().invoice("shop", "inv_1", "number") == {"number": "A-1"}


def test_a_plugin_may_be_imported_before_the_gateway(install, acme, tmp_path):
    module = install()
    script = (
        f"import {module}, gateway; gateway.create_app(gateway.Config(sources={{'a': {acme}}}))"
    )
    variables = {"PYTHONPATH": f"{tmp_path / module}:{ROOT}"}
    done = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True)
    assert (done.returncode, b"plug-in" in done.stderr) == (0, False)


@pytest.mark.parametrize("is_zipped", [False, True], ids=["folder", "zip"])
async def test_the_mirror_derives_again_when_any_of_a_plugins_modules_changes(
    on_acme, tmp_path, monkeypatch, is_zipped
):
    async def state_with(number_key, place):
        files = {
            "layered/__init__.py": "",
            "layered/api/__init__.py": "",
            "layered/api/adapter.py": "from layered.keys import NUMBER\n"
            + acme_with(('label("number")', "label(NUMBER)")),
            "layered/keys.py": f"NUMBER = {number_key!r}",
        }
        with zipfile.ZipFile(place.with_suffix(".zip"), "w") as archive:
            for name, code in files.items():
                archive.writestr(name, code)
            if not is_zipped:
                archive.extractall(place)
        write_metadata(place, "layered", "acme = layered.api.adapter:Acme")
        with monkeypatch.context() as patch:
            patch.syspath_prepend(place)
            patch.syspath_prepend(place.with_suffix(".zip") if is_zipped else place)
            client = on_acme(mirror={"url": f"sqlite:///{tmp_path}/invoices.db", "sync": False})
            await client.gateway.start()
            (source,) = (await client.data("{ sources { sync { state } } }"))["sources"]
            await client.sync()
            page = await client.page(1, selection="number")
        for module in [name for name in sys.modules if name.startswith("layered")]:
            del sys.modules[module]
        return source["sync"]["state"], page.nodes[0]["number"]

    assert await state_with("number", tmp_path / "first") == ("FIRST_COPY", "A-5")
    assert await state_with("number", tmp_path / "same") == ("CURRENT", "A-5")
    assert await state_with("id", tmp_path / "changed") == ("CURRENT", "inv_5")


def test_the_log_names_a_broken_plugin_at_startup(install, capfd):
    install("import absent")
    create_app(
        Config(
            sources={"a": {"provider": "tamio", "api_key": "k", "base_url": "http://127.0.0.1:1"}}
        )
    )
    assert capfd.readouterr().err.count("cannot be used: importing") == 1


@pytest.mark.parametrize(
    ("line", "bug", "listed", "failed"),
    [
        ("envelope = self.read_list(answer)", "{}['secret']", 0, None),
        ('total = fields.required("total", fields.money)', "1 / (total.amount - 7)", 4, "inv_2"),
    ],
    ids=["in a call", "in one invoice"],
)
async def test_a_plugins_bug_costs_no_other_source_or_invoice(
    install, acme, sandbox, capfd, line, bug, listed, failed
):
    install(acme_with((line, f"{line}; {bug}")))
    client = Client({"sources": {"shop": acme, "tamio": sandbox["tamio"].settings()}})
    page, totals = await client.page(100), await client.totals()
    await client.close()
    assert Counter(source for source, _ in page.keys) == Counter(tamio=60, shop=listed)
    errors = [(error["source"], error["nativeId"], error["code"]) for error in page.errors]
    assert (errors, totals["isComplete"]) == ([("shop", failed, "INTERNAL_SERVER_ERROR")], False)
    log = capfd.readouterr().err
    assert ("plug-in failed" in log, "secret" in log + str(page.errors)) == (True, False)


@pytest.mark.parametrize("bug", ["{}['secret']", "None"])
async def test_a_bug_in_a_plugins_listings_costs_only_its_source(install, acme, sandbox, bug):
    install(f"{ACME}Acme.listings = lambda self, wanted: {bug}")
    client = Client({"sources": {"shop": acme, "tamio": sandbox["tamio"].settings()}})
    page, totals = await client.page(100), await client.totals()
    await client.close()
    assert Counter(source for source, _ in page.keys) == Counter(tamio=60)
    for errors in (page.errors, totals["sourceErrors"]):
        assert [(one["source"], one["code"]) for one in errors] == [
            ("shop", "INTERNAL_SERVER_ERROR")
        ]
    assert (totals["isComplete"], "secret" in str(page.errors)) == (False, False)


async def test_a_bug_in_choosing_a_look_up_costs_no_other_source(install, acme, sandbox):
    install(f"{ACME}Acme.look_up_holds = lambda self, wanted: 1 / 0")
    client = Client({"sources": {"shop": acme, "tamio": sandbox["tamio"].settings()}})
    body = await client.ask("{ invoices(first: 100) { nodes { source { name } raw } } }")
    await client.close()
    nodes = body["data"]["invoices"]["nodes"]
    assert Counter(node["source"]["name"] for node in nodes if node["raw"]) == Counter(tamio=60)


async def test_check_says_that_the_empty_filter_needs_one_listing(install, command, acme):
    install(f"{ACME}Acme.listings = lambda self, wanted: []")
    status, out, _ = await command("check", config={"sources": {"shop": acme}})
    assert (status, "must give one listing for the empty filter" in out) == (1, True)


def test_a_plugins_settings_can_be_handed_to_a_worker_process(install, acme):
    install()
    config = Config(sources={"shop": acme})
    assert pickle.loads(pickle.dumps(config)).sources["shop"].workspace == "north"
