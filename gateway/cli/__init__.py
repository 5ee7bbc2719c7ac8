"""Parses the arguments of the `invoice-gateway` command, and runs a subcommand."""

import argparse
import asyncio
import io
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NoReturn

import msgspec

from gateway.cli import check, export, query, serve
from gateway.cli.common import DEFAULT_PORT, MAX_PORT, default_port, parse_database_url, print_error
from gateway.config import ConfigError, load_config
from gateway.config.environment import FILE_SUFFIX, FILES_VARIABLE, MIRROR_VARIABLE, read_env_file
from gateway.infra.telemetry import metrics
from gateway.providers import PROVIDERS
from gateway.schema.definition import build_schema, schema_of
from gateway.version import VERSION

DEMO_INVOICES = 600
FEWEST_DEMO_INVOICES = 50
MOST_DEMO_INVOICES = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 for success, 1 for a failure, and 2 for wrong use."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A source's name, on an ASCII terminal.
    options = vars(_build_parser().parse_args(arguments))
    command: Callable[..., int] = options.pop("command")
    try:
        if env_file := options.pop("env_file", None):
            _load_env_file(Path(env_file))
        url, folder = options.pop("mirror", None), options.pop("files", None)
        if options.get("on_demo") and (url, folder) != (None, None):
            problem = "it cannot be used with --demo; leave one of the two out"
            raise ConfigError("--files" if url is None else "--mirror", problem)
        # A flag takes the place of its variable, which in turn wins over the file.
        if url is not None:
            os.environ[MIRROR_VARIABLE] = parse_database_url(url, "--mirror")
            os.environ.pop(MIRROR_VARIABLE + FILE_SUFFIX, None)
        if folder is not None:
            os.environ[FILES_VARIABLE] = folder
        if "port" in options and options["port"] is None:
            options["port"] = default_port()
        status = command(**options)
        sys.stdout.flush()
    except ConfigError as error:
        for mistake in error.mistakes:
            print_error(mistake)
        return 2
    except BrokenPipeError:  # As after `| head`. Python would try to flush once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except asyncio.CancelledError:  # See `cancel_on_sigterm`.
        return 128 + signal.SIGTERM
    return status


def _load_env_file(path: Path) -> None:
    """Sets the variables in this process, where TLS, OpenTelemetry and the workers look too."""
    for name, value in read_env_file(path, os.environ).items():
        try:
            os.environ[name] = value
        except UnicodeEncodeError:
            raise ConfigError(path, name, "this locale cannot hold it; set PYTHONUTF8=1") from None
    metrics.reload_multiprocess_mode()


class _RedactingParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Hides the password in a misplaced database address, which argparse would quote."""
        super().error(re.sub(r"(?<=://).*@|(?<=password=)\S+", "...", message))


def _build_parser() -> argparse.ArgumentParser:
    parser = _RedactingParser(
        prog="invoice-gateway",
        description="One GraphQL schema over six billing providers and e-invoice files.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, run: Callable[..., int], summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(command=run)
        return command

    command = add("demo", _demo, "Serve the gateway and an example app on simulated providers.")
    _add_address(command)
    command.add_argument(
        "--invoices",
        type=_integer_between(FEWEST_DEMO_INVOICES, MOST_DEMO_INVOICES),
        default=DEMO_INVOICES,
        metavar="N",
        help="the number of invoices, over all providers (default: %(default)s)",
    )
    command.add_argument("--live", action="store_true", dest="is_live", help="run without a mirror")
    command.add_argument(
        "--graphiql-assets",
        metavar="FOLDER",
        help="serve GraphiQL's files from this node_modules folder, and not from a CDN",
    )
    command.add_argument(
        "--print-config",
        action="store_true",
        dest="prints_config",
        help="print a gateway.toml for the running simulators, and the greeting on standard error",
    )

    command = add("serve", serve.run, "Serve the gateway on your own accounts.")
    _add_config(command)
    _add_address(command)
    command.add_argument(
        "--workers",
        type=_integer_between(1, 256),
        default=1,
        metavar="N",
        help="the number of processes (default: 1)",
    )

    command = add("query", query.run, "Run one operation as staff, and print its JSON.")
    _add_config(command, or_demo=True)
    command.add_argument(
        "--variables",
        type=_json_object,
        metavar="JSON",
        help="the operation's variables, as a JSON object",
    )
    command.add_argument(
        "--operation-name", metavar="NAME", help="the operation to run, if the document has several"
    )
    text = command.add_mutually_exclusive_group(required=True)
    _add_file_option(text, "--file", "read the document from this file")
    text.add_argument(
        "document", nargs="?", metavar="DOCUMENT", help="GraphQL text, or - for standard input"
    )

    command = add(
        "check", check.run, "Validate the configuration, and try each service that it names."
    )
    _add_config(command, or_demo=True)

    command = add("sync", _sync, "Bring the mirror up to date, and exit.")
    _add_config(command)
    what = command.add_mutually_exclusive_group()
    what.add_argument(
        "--full", action="store_true", dest="is_full", help="read every invoice again"
    )
    what.add_argument(
        "--remove",
        metavar="SOURCE",
        help="erase this source's data from the mirror, and do not sync",
    )

    command = add(
        "export", export.run, "Write the mirror's invoices or movements to a CSV or Excel file."
    )
    _add_config(command)
    command.add_argument(
        "--format",
        choices=("csv", "xlsx"),
        type=str.lower,
        help="the file's format (default: xlsx if its name ends in .xlsx, otherwise csv)",
    )
    command.add_argument(
        "--rows",
        choices=("invoices", "lines", "movements"),
        type=str.lower,
        default="invoices",
        help="write a row for each invoice, line item or movement (default: %(default)s)",
    )
    command.add_argument(
        "--filter",
        type=_json_object,
        metavar="JSON",
        help="the invoices to export, as an InvoiceFilter such as '{\"isOpen\": true}'",
    )
    for flag, end in (("--from", "first"), ("--to", "last")):
        summary = f"the {end} day of --rows movements, as YYYY-MM-DD"
        command.add_argument(flag, dest=f"{end}_day", type=_day, metavar="DAY", help=summary)
    command.add_argument(
        "--locale", help="give a CSV the separator and decimal mark of a locale, such as de-DE"
    )
    summary = "the file to write, or - for standard output"
    _add_file_option(command, "--output", summary, required=True)

    command = add("schema", _print_schema, "Print the schema in SDL.")
    summary = "print the schema that this configuration serves, including its plug-ins"
    _add_file_option(command, "--config", summary, dest="path")
    return parser


def _add_config(command: argparse.ArgumentParser, *, or_demo: bool = False) -> None:
    where = command.add_mutually_exclusive_group()
    summary = (
        "the configuration file (default: $GATEWAY_CONFIG, or ./gateway.toml); without one, "
        "each variable such as STRIPE_API_KEY makes a source"
    )
    _add_file_option(where, "--config", summary, dest="path")
    if or_demo:
        where.add_argument(
            "--demo", action="store_true", dest="on_demo", help="use simulated providers"
        )
    summary = "read environment variables from this file; those that are already set are kept"
    _add_file_option(command, "--env-file", summary)
    command.add_argument(
        "--mirror",
        metavar="URL",
        help="the mirror's SQLite file or postgresql:// address; it overrides mirror.url",
    )
    command.add_argument(
        "--files",
        type=_existing_folder,
        metavar="FOLDER",
        help="add the e-invoices in this folder as a source named files",
    )


def _existing_folder(text: str) -> str:
    if not os.path.isdir(os.path.expanduser(text)):
        raise argparse.ArgumentTypeError(f"there is no folder {text!r}")
    return text


def _add_file_option(
    command: argparse._ActionsContainer, flag: str, help: str, **more: Any
) -> None:
    def file_name(text: str) -> str:
        if not text:  # As from an unset shell variable. The default must not stand in for it.
            raise argparse.ArgumentTypeError("the file's name is empty")
        return text

    command.add_argument(flag, type=file_name, metavar="FILE", help=help, **more)


def _day(text: str) -> str:
    try:
        return date.fromisoformat(text).isoformat()
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a day such as 2026-01-31") from None


def _json_object(text: str) -> dict[str, Any]:
    try:
        return msgspec.json.decode(text, type=dict[str, Any])
    except (ValueError, RecursionError) as error:
        raise argparse.ArgumentTypeError(f"not a JSON object: {error}") from None


def _add_address(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)"
    )
    command.add_argument(
        "--port",
        type=_integer_between(0, MAX_PORT),
        help=f"the port to listen on (default: $PORT, or {DEFAULT_PORT})",
    )


def _integer_between(lowest: int, highest: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not (text.isdecimal() and lowest <= int(text) <= highest):
            raise argparse.ArgumentTypeError(f"use a whole number from {lowest} to {highest}")
        return int(text)

    return number


def _demo(**options: Any) -> int:
    from gateway.cli.demo import command  # `serve` need not load the simulators.

    return command.run(**options)


def _sync(**options: Any) -> int:
    from gateway.cli import sync  # No other command needs a database library.

    return sync.run(**options)


def _print_schema(path: str | None) -> int:
    schema = schema_of(load_config(path)) if path else build_schema(PROVIDERS)
    sys.stdout.buffer.write(schema.sdl().encode())
    return 0
