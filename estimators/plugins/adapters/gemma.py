"""GEMMA, which fits complete traits with one relationship matrix on its way to testing markers."""

import functools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from remlbench.estimators.faults import MachineFault, ending
from remlbench.estimators.plugins.adapters import translation
from remlbench.estimators.plugins.processes import run_to_end
from remlbench.estimators.plugins.programs import DEFAULT_SECONDS
from remlbench.estimators.protocol import Problem, Unsupported
from remlbench.model.errors import InputError
from remlbench.model.jet import Array

RATIOS = 1e-5, 1e5
"""The limits within which it searches for the ratio of the two variances of one trait."""


def version() -> str:
    if (path := shutil.which("gemma")) is None:
        raise InputError("the program gemma is not on the PATH. On Debian: apt-get install gemma")
    return _version_of(path)


@functools.cache
def _version_of(path: str) -> str:
    printed = subprocess.run([path], capture_output=True, text=True, errors="replace").stdout
    return found[1] if (found := re.search(r"GEMMA (\S+)", printed)) else "unknown"


def fit(problem: Problem, *, control: dict[str, float] | None = None) -> dict[str, Any]:
    """GEMMA takes no starting values, and gives no sign of whether it has converged."""
    translation.refuse_the_unusual(problem, "GEMMA")
    Y, X = translation.wide(problem, "GEMMA")
    count = Y.shape[1]
    parts = [part for name in problem.model.terms for part in translation.parts_of(problem, name)]
    each_trait = np.tile(np.eye(count), (len(Y), 1))
    if len(parts) != 2 or not all(np.array_equal(part.values, each_trait) for part in parts):
        raise Unsupported(
            "GEMMA's mixed model has one random term and a residual, with an unstructured matrix "
            "over the traits for each, and no weights"
        )
    if not (X == 1).all(axis=0).any():
        raise Unsupported("GEMMA always fits an intercept")
    limits = {"nri": problem.max_iterations} if problem.max_iterations else {}
    options = {**limits, **(control or {})}
    level = parts[0].level[::count]
    A = translation.relationship(problem, parts[0])[np.ix_(level, level)]
    with tempfile.TemporaryDirectory(prefix="remlbench-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        np.savetxt(folder / "A.txt", A, "%.15g")
        command = ["gemma", *write_inputs(folder, Y, X), "-k", "A.txt", "-lmm", "1", "-o", "fit"]
        command += [word for key, x in options.items() for word in (f"-{key}", f"{x:.15g}")]
        seconds = problem.seconds_left(DEFAULT_SECONDS)
        try:
            code = run_to_end(command, folder, folder, seconds)
        except OSError as error:
            raise MachineFault(f"cannot run 'gemma': {error.strerror}") from None
        printed = "".join(
            (folder / name).read_text(errors="replace") for name in ("stdout", "stderr")
        )
        remarks = re.findall(r"^.*(?:error|warning).*$", printed, re.I | re.M)
        remarks = [line.strip("* ") for line in remarks if "few SNPs" not in line]
        answer: dict[str, Any] = {
            "version": version(),
            "message": "; ".join(dict.fromkeys(remarks)),
        }
        log = folder / "output" / "fit.log.txt"
        if code is None:
            return answer | {"status": "timeout", "message": "GEMMA ran out of time"}
        if code or not log.is_file():
            return answer | {
                "status": "failed",
                "message": f"GEMMA {ending(code)}. {answer['message']}",
            }
        answer |= read_log(log.read_text(), parts, A if "h2" in problem.labels else None)
    if "h2" in answer.get("se", {}):  # a sire model's h2 is a multiple of the term's share
        answer["se"]["h2"] *= 2 * problem.surface().estimates([1.0, 1.0])["h2"]
    return answer


def write_inputs(folder: Path, Y: Array, X: Array) -> list[str]:
    """The records as files, and the arguments that name them."""
    np.savetxt(folder / "X.txt", X, "%.17g")
    rows = (" ".join("NA" if np.isnan(y) else repr(y) for y in row) for row in Y.tolist())
    (folder / "y.txt").write_text("\n".join(rows) + "\n")
    # It will not start without a marker to test, and this one has no part in the null model.
    counts = np.random.default_rng(0).permutation(np.arange(len(X)) % 3)
    (folder / "marker.txt").write_text(f"marker, A, T, {', '.join(map(str, counts))}\n")
    columns = [str(i + 1) for i in range(Y.shape[1])]
    return ["-g", "marker.txt", "-p", "y.txt", "-c", "X.txt", "-n", *columns]


def read_log(log: str, parts: list[translation.Part], A: Array | None = None) -> dict[str, Any]:
    """The REML fit of the null model. With A, one trait also gets the error of the term's share."""

    def number(name: str) -> float:
        return float(re.findall(rf"## {re.escape(name)} = (\S+)", log)[0])

    answer: dict[str, Any] = {"seconds": 60 * number("total computation time")}
    if parts[0].k > 1:
        keys = {"estimates": "REMLE estimate for {} in the null model:", "se": "se({}):"}
        for key, heading in keys.items():
            answer[key] = {}
            for part, name in zip(parts, ("Vg", "Ve"), strict=True):
                lines = log.split(heading.format(name))[1].strip().splitlines()
                for i, j in zip(*np.triu_indices(part.k), strict=True):
                    answer[key][part.labels[i, j]] = float(lines[j].split()[i])
        return answer
    genetic, residual = (number(f"v{x} estimate in the null model") for x in "ge")
    answer["estimates"] = {parts[0].free[0]: genetic, parts[1].free[0]: residual}
    if not np.isfinite(ratio := genetic / residual if residual else np.nan):
        return answer | {"status": "failed", "message": "GEMMA's variances are not valid numbers"}
    if not 1.001 * RATIOS[0] < ratio < 0.999 * RATIOS[1]:
        answer["status"] = "boundary"
    elif A is not None:
        # Its share of variance is τλ/(τλ + 1), with τ the mean diagonal of the centred matrix.
        tau = A.diagonal().mean() - A.mean()
        error = number("se(pve) in the null model") * (tau * ratio + 1) ** 2 / tau
        answer["se"] = {"h2": error / (ratio + 1) ** 2}
    return answer
