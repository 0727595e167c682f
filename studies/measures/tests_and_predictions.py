"""How often each test rejects, and how well breeding values are predicted."""

import json

import numpy as np
import xarray as xr

from remlbench.studies.measures.statistics import Measure, centred, divide, mean, only, share_of

ALPHA = 0.05
OF_PREDICTIONS = ("accuracy", "dispersion")


def alpha_of(results: xr.Dataset) -> float:
    """The level at which the study's tests reject."""
    return float(json.loads(results.attrs.get("study", "{}")).get("alpha", ALPHA))


def _last(results: xr.Dataset, name: str) -> np.ndarray:
    """With the replicates along the last axis."""
    return results[name].transpose(..., "replicate").to_numpy()


def replicate_values(results: xr.Dataset) -> dict[str, np.ndarray]:
    """For each measure that the results have, values whose mean it is."""
    found = {}
    if "p_value" in results:
        p = _last(results, "p_value")
        found["rejection_rate"] = only(p <= alpha_of(results), np.isfinite(p))
    if "accuracy" in results:
        # One slope over all replicates. That of a single one is vast if its variance is near zero.
        weight = _last(results, "prediction_variance")
        shared = np.nan_to_num(_last(results, "dispersion")) * weight
        typical = centred(weight)[0][..., None]
        slope = divide(centred(shared)[0][..., None], typical)
        # A fit that gave no predictions ranks nobody, if its estimator can give them at all.
        accuracy, made = _last(results, "accuracy"), _last(results, "status") != ""
        owed = np.isfinite(accuracy).any(-1, keepdims=True) & made[..., None, :]
        found["accuracy"] = only(np.nan_to_num(accuracy), owed)
        found["dispersion"] = slope + divide(shared - slope * weight, typical)
    return found


def measures_of(results: xr.Dataset) -> dict[str, Measure]:
    """Over the dimensions of the results, with `test` or `trait` in place of `replicate`."""
    return {
        name: share_of(x) if name == "rejection_rate" else mean(x)
        for name, x in replicate_values(results).items()
    }
