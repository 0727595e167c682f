"""Fits of several models to the same records: their criteria, and tests of nested ones."""

import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.findings import LikelihoodRatio
from remlbench.estimators.uncertainty.maxima import maximum_of
from remlbench.estimators.uncertainty.nesting import nested
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.names import names_of_models
from remlbench.model.status import CONVERGED
from remlbench.studies.from_fit.methods import resampler_for
from remlbench.studies.resampling.ratios import ratio_of


def nested_tests(
    fits: Sequence[Fit],
    names: Sequence[str],
    replicates: int | None = None,
    workers: int | None = None,
) -> list[LikelihoodRatio | None]:
    """Each fit against the largest of the others that is a special case of it, if any is."""
    tests: list[LikelihoodRatio | None] = []
    placed = [k for k, fit in enumerate(fits) if fit.state is not None and not fit.out_of_space]
    placed.sort(key=lambda k: (-(fits[k].parameters or 0), -fits[k].loglik))
    for k, fit in enumerate(fits):
        tests.append(None)
        for j in placed if k in placed else ():
            within, law = nested(fits[j], fit)
            if within:
                resampler = resampler_for(fit, None, workers, None) if replicates else None
                large, small = _at_maximum(fit), _at_maximum(fits[j])
                tests[-1] = ratio_of(large, small, names[j], law, replicates, resampler)
                break
    return tests


def _at_maximum(fit: Fit) -> Fit:
    """The test is of the models, whichever estimator was used on them."""
    try:
        return maximum_of(fit) if fit.status in CONVERGED else fit
    except InputError:
        return fit


def compare(
    fits: Sequence[Fit] | Mapping[str, Fit],
    *,
    replicates: int | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Compare fits of different models by their log likelihood, AIC and BIC, and test nested ones.

    Restricted likelihoods are comparable only for the same records and fixed effects. If these
    differ, the table comes with an `InputWarning`.

    Args:
        fits: A list of what `fit` returns, or a dict from names to fits.
        replicates: Simulate the null distribution of each test this many times. Without it, a test
            that has no known distribution has no p-value.
        workers: The number of local processes for that simulation.

    Returns:
        A DataFrame with a row for each fit. `model` holds its name in the dict, or else that of
        its model file, or else its terms. `delta_aic` and `delta_bic` are the differences from the
        lowest AIC and BIC. `null` names the largest other model that is a special case of this
        one. `statistic`, `p_value` and `distribution` belong to the test against it.
    """
    if isinstance(fits, Mapping):
        names, fits = [str(name) for name in fits], list(fits.values())
    else:
        names = names_of_models([one.problem.model for one in fits], [one.source for one in fits])
    if any(not fits[0].problem.same_contrasts(other.problem) for other in fits[1:]):
        warnings.warn(
            "These models differ in their fixed effects or their records. Restricted likelihoods, "
            "and AIC and BIC with them, can be compared only when both are the same.",
            InputWarning,
            stacklevel=2,
        )
    keys = ("estimator", "status", "records", "parameters", "loglik", "aic", "bic")
    table = pd.DataFrame([{key: getattr(one, key) for key in keys} for one in fits])
    table.insert(0, "model", names)
    for key in ("aic", "bic"):
        table[f"delta_{key}"] = table[key] - table[key].min()
    tests = nested_tests(fits, names, replicates, workers)
    table["null"] = [test and test.hypothesis for test in tests]
    for key in ("statistic", "p_value"):
        table[key] = [getattr(test, key, float("nan")) for test in tests]
    return table.assign(distribution=[test and test.distribution for test in tests])
