"""Rerun a table of the documentation: `python -m benchmarks TABLE`."""

import argparse
import importlib
import os
import pkgutil
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.harness import Plan


def main() -> None:
    tables = [
        module.name for module in pkgutil.iter_modules([str(Path(__file__).parent / "tables")])
    ]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, help="how many seeds; default: the table's own")
    parser.add_argument("--first-seed", type=int, default=Plan.first_seed)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="processes")
    parser.add_argument("--only", nargs="+", default=(), help="rows with any of these words")
    arguments = parser.parse_args()
    table = importlib.import_module(f"benchmarks.tables.{arguments.table}")
    with threadpool_limits(1):
        table.main(Plan(arguments.seeds, arguments.first_seed, arguments.jobs, arguments.only))


if __name__ == "__main__":
    main()
