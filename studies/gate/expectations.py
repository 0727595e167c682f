"""A study's expectations, judged on its results."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from remlbench.model.errors import InputError, suggest
from remlbench.model.status import CONVERGED
from remlbench.studies.gate.agreement import Agreement
from remlbench.studies.gate.verdict import Outcome
from remlbench.studies.measures.outcomes import ScenarioFits
from remlbench.studies.measures.statistics import divide, only
from remlbench.studies.measures.summary import summarise
from remlbench.studies.plan.expect import (
    AGREEMENT_TOLERANCE,
    OF_PARAMETERS,
    OF_TERMS,
    Expectation,
)
from remlbench.studies.run.replay import replay_command

ROUNDING = 1e-12
# Variances and covariances. Functions of them, such as h², are biased in any small sample.
_COVARIANCE = re.compile(r"(?!h2(\[|$))[^.\[]+(\[.*\])?")


@dataclass
class _Comparison:
    expectation: Expectation
    scenario: int
    estimator: str
    parameter: str = ""
    value: float = np.nan
    mcse: float = np.nan
    n: int = 0


def require_names(expectation: Expectation, estimators: Sequence[str]) -> None:
    """Refuse an expectation of an estimator that the study does not have."""
    for name in [*(expectation.estimator or []), *filter(None, [expectation.reference])]:
        if name not in estimators:
            raise InputError(f"expect: there is no estimator '{name}'. {suggest(name, estimators)}")
    if list(estimators) == [expectation.reference]:
        raise InputError(f"expect: there is no other estimator to compare with '{estimators[0]}'")


def judge(expectations: Sequence[Expectation], results: xr.Dataset) -> list[Outcome]:
    """One outcome for each scenario, estimator and parameter that each expectation covers."""
    summary = summarise(results)
    comparisons = [c for e in expectations for c in _comparisons(e, results, summary)]
    tests = sum(not c.expectation.bounded for c in comparisons)
    outcomes = []
    for c in comparisons:
        if c.expectation.base == "agreement":
            passed, message, worst = _agree(c, results)
        else:
            passed, message, high = _hold(c, tests)
            worst = 0 if passed else _worst(c, results, high)
        replicate = int(results["replicate"][worst])
        replay = "" if passed else replay_command(results, c.scenario, replicate, c.estimator)
        subject = c.expectation.measure + (f" of {c.parameter}" if c.parameter else "")
        subject += f" against {c.expectation.reference}" if c.expectation.reference else ""
        outcomes.append(Outcome(c.scenario, c.estimator, subject, passed, message, replay))
    return outcomes


def _comparisons(e: Expectation, results: xr.Dataset, summary: xr.Dataset) -> Iterator[_Comparison]:
    estimators, scenarios = list(results.indexes["estimator"]), list(results.indexes["scenario"])
    require_names(e, estimators)
    for scenario in e.scenario or scenarios:
        if scenario not in scenarios:
            raise InputError(f"expect: no scenario {scenario}; they are 0 to {max(scenarios)}")
        for estimator in e.estimator or [name for name in estimators if name != e.reference]:
            found = []
            if e.base != "agreement":
                found = list(_measured(e, summary, scenario, estimator))
            # Having nothing to measure is a failure, never a pass.
            yield from found or [_Comparison(e, scenario, estimator)]


def _measured(
    e: Expectation, summary: xr.Dataset, scenario: int, estimator: str
) -> Iterator[_Comparison]:
    dim = "parameter" if e.base in OF_PARAMETERS else "term" if e.base in OF_TERMS else None
    names = [""] if dim is None else _select(e.parameter, list(summary.indexes[dim]))
    if e.measure not in summary:
        return
    at = {"scenario": scenario, "estimator": estimator, dim: names, "reference": e.reference}
    parts = [summary[e.measure + part] for part in ("", "_mcse", "_n")]
    columns = [np.atleast_1d(part.sel({d: at[str(d)] for d in part.dims})) for part in parts]
    for name, value, mcse, n in zip(names, *columns, strict=True):
        if np.isfinite(value) or name in (e.parameter or []):
            yield _Comparison(e, scenario, estimator, name, value, mcse, n)


def _select(patterns: list[str] | None, labels: list[str]) -> list[str]:
    """The labels that match, where * stands for anything and brackets for themselves."""
    if patterns is None:
        return [label for label in labels if _COVARIANCE.fullmatch(label)]
    selected = []
    for pattern in patterns:
        regex = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        matches = [label for label in labels if regex.fullmatch(label)]
        if not matches:
            raise InputError(f"expect: no parameter is '{pattern}'. {suggest(pattern, labels)}")
        selected += matches
    return list(dict.fromkeys(selected))


def _hold(c: _Comparison, tests: int) -> tuple[bool, str, bool]:
    """Whether the value is as expected, a sentence about it, and whether it is on the high side."""
    e = c.expectation
    if not np.isfinite(c.value if e.bounded else c.mcse):
        return False, f"no value to judge: {c.n} replicates gave what it needs", False
    found = f"{c.value:.4g} ± {c.mcse:.2g} (n = {c.n})"
    if e.bounded:
        bounds = {"at least": e.at_least, "at most": e.at_most}
        wanted = " and ".join(f"{word} {x:g}" for word, x in bounds.items() if x is not None)
        high = e.at_most is not None and c.value > e.at_most
        low = e.at_least is not None and c.value < e.at_least
        return not (high or low), f"{found}, expected {wanted}", high
    aim, slack = e.aim or 0.0, e.tolerance or 0.0
    # Bonferroni: the whole gate raises a false alarm no more often than one test at `within`.
    tail = special.ndtr(-e.within) / tests
    wanted = f"{aim:g} ± {slack:g}" if slack else f"{aim:g}"
    if e.is_rate:
        # Exact, because the usual error of a share is zero when all replicates agree.
        count = np.arange(c.n + 1)
        lowest = np.argmax(special.bdtr(count, c.n, max(aim - slack, 0)) > tail)
        highest = np.argmax(special.bdtrc(count, c.n, min(aim + slack, 1)) <= tail)
        passed = lowest <= round(c.value * c.n) <= highest
        allowed = f"{lowest / c.n:.4g} to {highest / c.n:.4g}"
    else:
        errors = -special.stdtrit(c.n - 1, tail)
        passed = abs(c.value - aim) <= slack + errors * c.mcse + ROUNDING * abs(aim)
        allowed = f"{errors:.1f} Monte Carlo errors either way"
    return bool(passed), f"{found}, expected {wanted}; chance allows {allowed}", c.value > aim


def _agree(c: _Comparison, results: xr.Dataset) -> tuple[bool, str, int]:
    e = c.expectation
    ours, theirs = (
        results.sel(scenario=c.scenario, estimator=name).load()
        for name in (c.estimator, e.reference)
    )
    labels = _select(e.parameter, [*results.indexes["parameter"], "loglik"])
    if e.parameter is None:
        # One estimator may report on more than the other.
        both = (ours["estimate"].notnull() & theirs["estimate"].notnull()).any("replicate")
        labels = [label for label in labels if label != "loglik" and both.sel(parameter=label)]
    agreement = Agreement.of(ours, theirs, labels)
    if e.measure != e.base:
        converged = np.isin(ours["status"], CONVERGED) & np.isin(theirs["status"], CONVERGED)
        agreement.distance = only(agreement.distance, converged)
    n = np.count_nonzero(~np.isnan(agreement.distance))
    if not n:
        return False, "no replicate has estimates from both", 0
    tolerance = AGREEMENT_TOLERANCE if e.tolerance is None else e.tolerance
    agreeing = np.count_nonzero(agreement.distance <= tolerance)
    message = (
        f"{agreeing} of {n} replicates agree within {tolerance:g}; at worst, in replicate "
        f"{int(results['replicate'][agreement.worst])}, {agreement.describe_worst()}"
    )
    return bool(agreeing / n >= (1 if e.at_least is None else e.at_least)), message, agreement.worst


def _worst(c: _Comparison, results: xr.Dataset, high: bool) -> int:
    """The replicate that does most to push the measure the wrong way."""
    e, sign = c.expectation, 1 if high else -1
    fits = ScenarioFits(results.sel(scenario=c.scenario, estimator=[c.estimator]))
    error = fits.results["estimate"].isel(estimator=0) - fits.results["truth"]
    events = fits.events(fits.results["estimate"].notnull().any("parameter").to_numpy())
    if e.base in events:
        happened, among = events[e.base]
        badness = only(np.nan_to_num(fits.shortfall), among & (happened == high))
    elif not c.parameter:
        badness = fits.shortfall if e.base == "loglik_shortfall" else sign * fits[e.base]
    elif e.base in OF_TERMS:
        elements = error["parameter"].str.startswith(f"{c.parameter}[")
        badness = (error.sel(parameter=elements) ** 2).sum("parameter").to_numpy()
    else:
        badness = error.sel(parameter=c.parameter).to_numpy()
        if e.reference is not None:
            other = results.sel(scenario=c.scenario, estimator=e.reference, parameter=c.parameter)
            badness = np.abs(badness - (other["estimate"] - other["truth"]).to_numpy())
        elif e.base in ("coverage", "se_ratio"):
            se = fits.results["se"].sel(parameter=c.parameter).to_numpy()
            badness = -sign * divide(np.abs(badness), se)
        else:
            badness = sign * badness if e.base in ("bias", "mean") else np.abs(badness)
    if e.measure != e.base:
        badness = only(badness, fits.converged)
    return int(np.argmax(np.nan_to_num(badness, nan=-np.inf, neginf=-np.inf)))
