"""Runs the R programs that remlbench is compared with; their side is in peers.R."""

import json
import shutil
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.measure import Absent

PACKAGES = ("lme4", "glmmTMB", "nlme", "gremlin", "nadiv", "sommer")


def _rscript(*arguments: object) -> str:
    done = subprocess.run(["Rscript", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed: {done.stderr.strip()}")
    return done.stdout


@cache
def versions() -> dict[str, str]:
    """Of R and of each package that it has; empty without R."""
    if shutil.which("Rscript") is None:
        return {}
    listing = """cat("R", format(getRversion()), "")
    for (p in commandArgs(TRUE)) if (nzchar(system.file(package = p)))
      cat(p, packageDescription(p)$Version, "")"""
    words = _rscript("-e", listing, "jsonlite", *PACKAGES).split()
    return dict(zip(words[::2], words[1::2], strict=True))


def _require(needs: Sequence[str]) -> None:
    missing = [name for name in (*needs, "jsonlite") if name not in versions()]
    if missing:
        raise Absent(f"{' and '.join(missing) if versions() else 'R'} absent")


def run(task: str, needs: Sequence[str], folder: Path, repeats: int) -> dict[str, Any]:
    """`seconds` and the answer of one task of peers.R, on the files in `folder`."""
    _require(needs)
    printed = _rscript(Path(__file__).with_suffix(".R"), task, repeats, folder)
    return json.loads(printed.strip().splitlines()[-1])


def write_insteval(file: Path, rows: int) -> None:
    """The first `rows` of lme4's data, or all of them for 0."""
    _require(["lme4"])
    script = """given <- commandArgs(TRUE); all <- lme4::InstEval; rows <- as.integer(given[2])
    write.csv(if (rows) head(all, rows) else all, given[1], row.names = FALSE)"""
    _rscript("-e", script, file, rows)
