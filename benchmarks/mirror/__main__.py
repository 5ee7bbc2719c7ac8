import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import uvloop

from benchmarks import tools
from benchmarks.mirror import (
    distinct_queries,
    exports,
    graph,
    long_invoices,
    many_sources,
    neighbour,
    postgraphile,
    reports,
    scale,
    syncing,
    upgrade,
)
from benchmarks.mirror.databases import databases
from benchmarks.mirror.large import SIZES

KINDS = ("SQLite", "PostgreSQL")
PARTS = {
    "questions": lambda kinds, _: syncing.questions(kinds),
    "memory": lambda kinds, _: syncing.first_copy_memory(kinds),
    "replicas": lambda kinds, _: syncing.replicas(kinds),
    "sources": lambda kinds, _: many_sources.run(kinds, options.sources),
    "scale": scale.run,
    "graph": graph.run,
    "reports": lambda kinds, sizes: reports.run(kinds, sizes, options.baseline),
    "exports": exports.run,
    "neighbour": lambda kinds, _: neighbour.run(kinds, options.invoices),
    "distinct": lambda kinds, _: distinct_queries.run(kinds, options.invoices, options.queries),
    "long-invoices": lambda kinds, _: long_invoices.run(kinds),
    "upgrade": lambda kinds, _: upgrade.run(kinds, options.invoices),
    "postgraphile": lambda kinds, _: postgraphile.run(kinds),
}


async def main(options: argparse.Namespace, folder: Path) -> None:
    print(tools.machine())
    with databases(options.database or KINDS, folder) as kinds:
        for part in options.part or PARTS:
            began = time.perf_counter()
            await PARTS[part](kinds, sorted(options.size or SIZES))
            print(f"\nThe part `{part}` took {time.perf_counter() - began:.0f} s.", flush=True)


parser = argparse.ArgumentParser(prog="make bench-mirror ARGS=")
parser.add_argument("--part", action="append", choices=list(PARTS), help="default: all")
parser.add_argument("--database", action="append", choices=KINDS, help="default: both")
parser.add_argument(
    "--size",
    action="append",
    type=int,
    choices=SIZES,
    help="for scale, graph, reports and exports; default: both",
)
parser.add_argument(
    "--invoices",
    type=int,
    default=10_000,
    help="for neighbour, distinct and upgrade; default: 10,000",
)
parser.add_argument("--queries", type=int, default=20_000, help="for distinct; default: 20,000")
parser.add_argument(
    "--sources", type=int, default=many_sources.SOURCES, help="for sources; default: %(default)s"
)
parser.add_argument(
    "--baseline", type=Path, metavar="FOLDER", help="for reports: a checkout of 2528e3e to compare"
)
parser.add_argument(
    "--keep", type=Path, metavar="FOLDER", help="keeps the large mirrors there for the next run"
)

if __name__ == "__main__":
    options = parser.parse_args()
    tools.prepare()
    with TemporaryDirectory() as temporary:
        uvloop.run(main(options, (options.keep or Path(temporary)).absolute()))
