"""The methods of a `Fit` that may simulate, and the study that runs their refits on Dask."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.findings import Intervals, LikelihoodRatio
from remlbench.model.design import Design
from remlbench.model.errors import InputWarning
from remlbench.model.status import CONVERGED
from remlbench.studies.from_fit.study import study_of, tables_of
from remlbench.studies.resampling.intervals import intervals_of
from remlbench.studies.resampling.ratios import ratio_test
from remlbench.studies.resampling.refits import InProcess, Refit, Resampler

__all__ = ["intervals", "study_of", "test"]

WORTH_A_CLUSTER = 10.0
"""Seconds of fitting. A shorter bootstrap is over before the workers have started."""


@dataclass
class AsStudy:
    """The same seed gives the same refits, wherever they run."""

    seed: int
    workers: int | None
    client: Any
    replicates: int = 999
    enough: float = math.inf

    def __call__(self, truth: Fit, like: Sequence[Fit], count: int) -> Iterator[list[Refit]]:
        from remlbench.studies.run.runner import run

        table = tables_of(truth, {f"fit{k}": fit for k, fit in enumerate(like)}, own_model=True)
        table |= {"seed": self.seed, "replicates": count, "reference_fit": False}
        design = like[0].problem.design
        if design.time is not None:
            table["model"]["report_at"] = design.report_times.tolist()
        short = count * sum(fit.seconds for fit in like) < WORTH_A_CLUSTER
        workers = 1 if short and self.workers is None and self.client is None else self.workers
        # The fit has said what was read, and has given its warnings.
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            results = run(table, workers=workers, client=self.client, progress=True).isel(
                scenario=0
            )
        labels = results["parameter"].to_numpy().tolist()
        status, loglik, values = (
            results[name].to_numpy() for name in ("status", "loglik", "estimate")
        )
        for r in range(count):
            estimates = _as_in_the_fit(design, dict(zip(labels, values[0, r], strict=True)))
            yield [
                Refit(own[r] in CONVERGED, loglik[k, r], {} if k else estimates)
                for k, own in enumerate(status)
            ]


def _as_in_the_fit(design: Design, estimates: dict[str, float]) -> dict[str, float]:
    """A study spells a constant term out over the times, and gives the eigenvalues of that."""
    for name, own in design.report.labeller.own.items():
        if own.spectrum and design.time is not None and not design.terms[name].timed:
            with np.errstate(all="ignore"):
                found = np.hstack(own.values(own.read(estimates)[None]))[0]
            estimates |= dict(zip(own.labels, found, strict=True))
    return estimates


def resampler_for(fit: Fit, seed: int | None, workers: int | None, client: Any) -> Resampler:
    """A fit that was replayed from a study resamples as it did there."""
    if fit.data is None:
        return InProcess(fit.problem.seed if seed is None else seed)
    return AsStudy(seed or 0, workers, client)


def intervals(
    fit: Fit,
    labels: str | Sequence[str] | None,
    method: str,
    level: float,
    replicates: int | None,
    seed: int | None,
    workers: int | None,
    client: Any,
) -> Intervals:
    resampler = resampler_for(fit, seed, workers, client)
    seed = fit.problem.seed if seed is None else seed
    return intervals_of(fit, labels, method, level, replicates, resampler, seed)


def test(
    fit: Fit,
    hypothesis: Mapping[str, float],
    replicates: int | None,
    seed: int | None,
    workers: int | None,
    client: Any,
) -> LikelihoodRatio:
    return ratio_test(fit, hypothesis, replicates, resampler_for(fit, seed, workers, client))
