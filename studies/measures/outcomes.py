"""Measures of whole fits: how they ended, what they cost, and which model is chosen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from remlbench.model.status import CONVERGED
from remlbench.studies.measures.statistics import Measure, mean, only, rate

# A shortfall in log L of 0.001 is an error of about 0.045 standard errors in one parameter.
AT_MAXIMUM = 1e-3
# These do not set out to maximise the model's likelihood, so they never claim to have done it.
NOT_MAXIMISERS = ("variogram", "pooled")
STATUS_RATES = {
    "boundary_rate": "boundary",
    "max_iterations_rate": "max_iterations",
    "stalled_rate": "stalled",
    "timeout_rate": "timeout",
    "failure_rate": "failed",
    "unsupported_rate": "unsupported",
}


@dataclass
class ScenarioFits:
    """One scenario of a study's results. Arrays are estimator × replicate."""

    results: xr.Dataset

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.results:
            return np.full(self.status.shape, np.nan)
        return self.results[name].transpose("estimator", "replicate").to_numpy().astype(float)

    def text(self, name: str) -> np.ndarray:
        """One text for each estimator."""
        if name not in self.results:
            return np.full(self.results.sizes["estimator"], "")
        return self.results[name].to_numpy().astype(str)

    def read(self, name: str, parameters: slice | np.ndarray) -> np.ndarray:
        """Estimator × parameter × replicate, loading only these parameters."""
        block = self.results[name].isel(parameter=parameters).load()
        values = block.transpose("estimator", "parameter", "replicate").to_numpy()
        return np.ascontiguousarray(only(values, np.isfinite(values)), float)

    @cached_property
    def status(self) -> np.ndarray:
        return self.results["status"].transpose("estimator", "replicate").to_numpy()

    def ended(self, *statuses: str) -> np.ndarray:
        return np.logical_or.reduce([self.status == status for status in statuses])

    @cached_property
    def converged(self) -> np.ndarray:
        return self.ended(*CONVERGED)

    @cached_property
    def attempted(self) -> np.ndarray:
        """False for the fits that an unfinished study has yet to make."""
        return self.converged | self.ended(*STATUS_RATES.values())

    @cached_property
    def shortfall(self) -> np.ndarray:
        """How far log L is below the best known maximum of the same model."""
        return np.maximum(self["best_loglik"] - self["loglik"], 0)

    def events(self, returned: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each rate, the fits in which it happened and those among which it is counted."""
        outside = self["out_of_space"] == 1
        reached = (self.shortfall <= AT_MAXIMUM) & ~outside
        # An answer inside the space that we cannot place on the likelihood is not held against it.
        unscorable = np.isnan(self.shortfall) & returned & ~outside
        judged = self.attempted & np.isfinite(self["best_loglik"]) & ~unscorable
        judged &= ~self.ended("unsupported")
        claims = ~np.isin(self.text("method"), NOT_MAXIMISERS)[:, None]
        return {
            "convergence_rate": (self.converged, self.attempted),
            **{name: (self.ended(status), self.attempted) for name, status in STATUS_RATES.items()},
            "maximum_rate": (reached, judged),
            "false_convergence_rate": (self.converged & ~reached, judged & claims),
            "out_of_space_rate": (outside, returned),
        }


def outcome_measures(fits: ScenarioFits, returned: np.ndarray) -> dict[str, Measure]:
    rates = {name: rate(*event) for name, event in fits.events(returned).items()}
    return rates | {f"{name}_choice_rate": choice_rate(fits, name) for name in ("aic", "bic")}


def cost_measures(fits: ScenarioFits, among: np.ndarray) -> dict[str, Measure]:
    values = {name: fits[name] for name in ("iterations", "evaluations", "seconds")}
    values["loglik_shortfall"] = fits.shortfall
    among = among & ~fits.ended("unsupported")
    return {name: mean(only(x, among)) for name, x in values.items()}


def rank_measures(fits: ScenarioFits, among: np.ndarray, ranks: np.ndarray) -> dict[str, Measure]:
    """Estimator × rank: how often the genetic matrix was found to have each rank."""
    found = fits["rank"][:, None]
    known = np.broadcast_to((found >= 0) & among[:, None], (len(found), len(ranks), among.shape[1]))
    return {"rank_rate": rate(found == ranks[:, None], known)}


def choice_rate(fits: ScenarioFits, criterion: str) -> Measure:
    """How often each estimator's model has the lowest criterion among those of its fixed part.

    A model is taken at its best known maximum, so the choice is between models, not optimisers.
    """
    score = fits[criterion] - 2 * np.nan_to_num(fits.shortfall)
    models, fixed_parts = fits.text("model"), fits.text("fixed_part")
    share = np.full(score.shape, np.nan)
    for fixed_part in set(fixed_parts):
        rivals = sorted(set(models[(fixed_parts == fixed_part) & np.isfinite(score).any(1)]))
        if len(rivals) < 2:
            continue
        best = np.array([np.fmin.reduce(score[models == model]) for model in rivals])
        # One model under two parameterisations ties with itself, up to the optimisers' precision.
        chosen = best <= best.min(0) + 2 * AT_MAXIMUM
        shares = only(chosen / np.maximum(chosen.sum(0), 1), np.isfinite(best).all(0))
        for model, won in zip(rivals, shares, strict=True):
            share[models == model] = won
    return mean(share)
