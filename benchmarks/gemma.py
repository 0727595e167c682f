"""Runs GEMMA, which fits several complete traits with one relationship matrix."""

import re
import shutil
import subprocess
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import remlbench
from benchmarks.measure import Absent, median_seconds

FIT = ("-lmm", "1", "-o", "fit")


@cache
def version() -> str | None:
    if shutil.which("gemma") is None:
        return None
    printed = subprocess.run(["gemma"], capture_output=True, text=True).stdout
    return found[1] if (found := re.search(r"GEMMA (\S+)", printed)) else "of unknown version"


def run(
    problem: remlbench.Problem, by: str, folder: Path, repeats: int, decomposed: bool = False
) -> dict[str, Any]:
    """`seconds` and `estimates`, for a model with the same fixed effects on every trait.

    Its one random term has an effect for each level of the column `by`. The clock covers the
    whole program, but not forming the relationship matrix or writing the files. If `decomposed`,
    the program is given the eigenvectors that it found before.
    """
    _require()
    design, levels = problem.design, problem.records[by].astype(str)
    (term,) = problem.model.random
    np.savetxt(folder / "A.txt", problem.relationship(term).loc[levels, levels], "%.10g")
    fixed = design.fixed.matrix.toarray()[design.trait == 0]
    inputs = _write(folder, problem.records[design.traits], fixed[:, fixed.any(axis=0)])
    matrix = ["-k", "A.txt"]
    if decomposed:
        _call(folder, *inputs, *matrix, "-eigen", "-o", "A")
        matrix = ["-d", "output/A.eigenD.txt", "-u", "output/A.eigenU.txt"]
    seconds = median_seconds(lambda: _call(folder, *inputs, *matrix, *FIT), repeats)
    return {"seconds": seconds, "estimates": _estimates(folder, problem)}


def from_markers(
    problem: remlbench.Problem, bed: Path, folder: Path, repeats: int
) -> dict[str, Any]:
    """The same for one trait and a mean, where the program also makes G from a .bed file."""
    _require()
    (name,), (trait,) = problem.design.records.named, problem.design.traits
    dosages = problem.markers(name)
    records = problem.records.astype({problem.design.records.subject: str})
    y = records.set_index(problem.design.records.subject)[[trait]].reindex(dosages.index)
    inputs = _write(folder, y, np.ones((len(y), 1)))
    every_marker = ["-maf", "0", "-miss", "1", "-r2", "1"]

    def work() -> None:
        _call(
            folder,
            "-bfile",
            str(bed.with_suffix("")),
            "-p",
            "y.txt",
            "-gk",
            *every_marker,
            "-o",
            "G",
        )
        _call(folder, *inputs, "-k", "output/G.cXX.txt", *FIT)

    seconds, estimates = median_seconds(work, repeats), _estimates(folder, problem)
    # It divides ZZ′ by the number of markers, where we divide by 2Σp(1 − p).
    used = re.search(r"analyzed SNPs/var = (\d+)", (folder / "output" / "G.log.txt").read_text())
    p = dosages.mean() / 2
    (term,) = problem.model.random
    estimates[term] *= 2 * float(p @ (1 - p)) / int(used[1])
    return {"seconds": seconds, "estimates": estimates}


def _require() -> None:
    if version() is None:
        raise Absent("GEMMA absent")


def _call(folder: Path, *arguments: str) -> None:
    subprocess.run(["gemma", *arguments], cwd=folder, check=True, capture_output=True)


def _write(folder: Path, y: pd.DataFrame, X: np.ndarray) -> list[str]:
    """The records as files, and the arguments that name them."""
    np.savetxt(folder / "X.txt", X, "%.17g")
    y.to_csv(folder / "y.txt", sep=" ", na_rep="NA", header=False, index=False)
    # GEMMA fits this model on its way to testing markers, and will not start without one.
    counts = np.random.default_rng(0).integers(3, size=len(X))
    (folder / "marker.txt").write_text(f"marker, A, T, {', '.join(map(str, counts))}\n")
    columns = [str(i + 1) for i in range(y.shape[1])]
    return ["-g", "marker.txt", "-p", "y.txt", "-c", "X.txt", "-n", *columns]


def _estimates(folder: Path, problem: remlbench.Problem) -> dict[str, float]:
    """The REML estimates under our labels. The log has the lower triangle of each matrix."""
    log = (folder / "output" / "fit.log.txt").read_text()
    terms, traits, estimates = problem.design.terms, problem.design.traits, {}
    if len(traits) == 1:
        found = re.findall(r"## v[ge] estimate in the null model = (\S+)", log)
        return dict(zip(terms, map(float, found), strict=True))
    for term, name in zip(terms, ("Vg", "Ve"), strict=True):
        lines = log.split(f"REMLE estimate for {name} in the null model:")[1].strip().splitlines()
        for i, j in combinations_with_replacement(range(len(traits)), 2):
            estimates[f"{term}[{traits[i]},{traits[j]}]"] = float(lines[j].split()[i])
    return estimates
