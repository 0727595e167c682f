"""Runs GEMMA, which fits several complete traits with one relationship matrix."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

import remlbench
from benchmarks.measure import Absent, median_seconds


@cache
def version() -> str | None:
    if shutil.which("gemma") is None:
        return None
    printed = subprocess.run(["gemma"], capture_output=True, text=True).stdout
    return found[1] if (found := re.search(r"GEMMA (\S+)", printed)) else "of unknown version"


def run(problem: remlbench.Problem, by: str, folder: Path, repeats: int) -> dict[str, Any]:
    """`seconds` and `estimates`, for a model with the same fixed effects on every trait.

    Its one random term has an effect for each level of the column `by`. The clock
    covers the whole program, but not forming the relationship matrix or writing the files.
    """
    if version() is None:
        raise Absent("GEMMA absent")
    design, traits = problem.design, list(problem.design.traits)
    fixed = design.fixed.matrix.toarray()[design.trait == 0]
    np.savetxt(folder / "A.txt", _relationships(problem, by), "%.10g")
    np.savetxt(folder / "X.txt", fixed[:, fixed.any(axis=0)], "%.17g")
    np.savetxt(folder / "y.txt", problem.records[traits], "%.17g")
    # GEMMA fits this model on its way to testing markers, and will not start without one.
    counts = np.random.default_rng(0).integers(3, size=len(fixed))
    (folder / "marker.txt").write_text(f"marker, A, T, {', '.join(map(str, counts))}\n")
    command = ["gemma", "-g", "marker.txt", "-p", "y.txt", "-c", "X.txt", "-k", "A.txt"]
    command += ["-lmm", "1", "-n", *(str(i + 1) for i in range(len(traits))), "-o", "fit"]
    seconds = median_seconds(
        lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True), repeats
    )
    log = (folder / "output" / "fit.log.txt").read_text()
    return {"seconds": seconds, "estimates": _estimates(log, list(design.terms), traits)}


def _relationships(problem: remlbench.Problem, by: str) -> np.ndarray:
    levels, pedigree = problem.records[by], problem.design.records.pedigree
    if pedigree is None:
        codes = levels.factorize()[0]
        return (codes[:, None] == codes).astype(float)
    animals = pedigree.positions(levels)
    return pedigree.multiply(np.eye(len(pedigree))[:, animals])[animals]


def _estimates(log: str, terms: Sequence[str], traits: Sequence[str]) -> dict[str, float]:
    """The REML estimates under our labels. The log has the lower triangle of each matrix."""
    estimates = {}
    for term, name in zip(terms, ("Vg", "Ve"), strict=True):
        lines = log.split(f"REMLE estimate for {name} in the null model:")[1].strip().splitlines()
        for i, j in combinations_with_replacement(range(len(traits)), 2):
            estimates[f"{term}[{traits[i]},{traits[j]}]"] = float(lines[j].split()[i])
    return estimates
