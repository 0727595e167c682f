"""The asymptotic variances of a setup, as they are stored."""

import math

from remlbench.estimators import faults
from remlbench.studies.plan.fitter import ReplicateFitter


def variances_of(fitter: ReplicateFitter) -> dict[str, float]:
    """The asymptotic variances; NaN, and never an empty table, where the truth has none."""
    found = {}
    try:
        with faults.recognised():
            found = fitter.asymptotic_variances()
    except faults.MachineFault:
        raise
    except Exception:  # the fits matter more, and a truth may be beyond the engines' limits
        pass
    return found or dict.fromkeys(fitter.population.truth, math.nan)
