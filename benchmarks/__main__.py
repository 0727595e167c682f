"""Measure remlbench's speed and scale, and print the tables of docs/explanation/benchmarks.md."""

import argparse
import multiprocessing
import os
import sys
import tempfile
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from benchmarks import page
from benchmarks.catalogue import SCALE, SPEED
from benchmarks.measure import Absent, Setting, Speed
from remlbench.model.runtime.threads import ONE_THREAD

FAILED = "failed"
QUICK_SHARE = 0.01


def parse() -> tuple[argparse.Namespace, list[str]]:
    known = [*SPEED, *SCALE]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, epilog=f"Names: {', '.join(known)}"
    )
    parser.add_argument(
        "names", nargs="*", help="names or patterns such as 'rank-*', or 'speed' or 'scale'"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny sizes, only to try the code")
    mode.add_argument(
        "--write", action="store_true", help="put the rows in docs/explanation/benchmarks.md"
    )
    parser.add_argument(
        "--reference",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared",
        metavar="DIR",
        help="the folder with the reference cases/ and data/",
    )
    options = parser.parse_args()
    chosen: set[str] = set()
    for pattern in options.names or ["*"]:
        matches = page.NAMES.get(pattern) or [name for name in known if fnmatch(name, pattern)]
        if not matches:
            parser.error(f"no benchmark is called '{pattern}'. {parser.epilog}")
        chosen.update(matches)
    return options, [name for name in known if name in chosen]


def isolated(options: argparse.Namespace, measure: Callable[..., Any], *arguments: float) -> Any:
    """Measure in a new process, so that no row inherits another's memory or caches."""
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, spawn) as process:
        setting = Setting(options.reference.resolve(), Path(scratch), options.quick)
        try:
            return process.submit(measure, setting, *arguments).result()
        except Absent as absent:
            return str(absent)
        except Exception:
            traceback.print_exc()
            return FAILED


def main() -> int:
    options, names = parse()
    os.environ.update(ONE_THREAD)
    rows, results = {}, []
    for name in names:
        if name in SPEED:
            results.append(isolated(options, SPEED[name].measure))
            rows[name] = page.speed_row(name, SPEED[name], results[-1])
        else:
            full = QUICK_SHARE if options.quick else 1.0
            results += [isolated(options, SCALE[name].measure, s) for s in (full / 10, full)]
            rows[name] = page.scale_row(name, SCALE[name], results[-1], results[-2])
        print(rows[name], file=sys.stderr, flush=True)

    machine = page.machine()
    if options.quick:
        print("These are not the real sizes, and the figures mean nothing.\n")
    tables = [page.table(kind, rows) for kind, own in page.NAMES.items() if rows.keys() & own]
    print(machine, *tables, sep="\n\n")
    if options.write:
        text = page.PAGE.read_text("utf-8")
        page.PAGE.write_text(page.rewritten(text, machine, rows), "utf-8")
    return int(any(r == FAILED or (isinstance(r, Speed) and not r.agrees) for r in results))


if __name__ == "__main__":
    sys.exit(main())
