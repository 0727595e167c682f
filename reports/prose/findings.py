"""What a study found, in sentences that call nothing a difference that chance could explain."""

from collections.abc import Callable

import numpy as np

from remlbench.reports.prose.evidence import Evidence
from remlbench.reports.prose.outcomes import describe_cost, describe_outcomes, describe_unlike
from remlbench.reports.results import Results
from remlbench.reports.text import count, listed, number, percent, with_error
from remlbench.studies.measures.intervals import NOMINAL_COVERAGE
from remlbench.studies.measures.significance import FEWEST_REPLICATES
from remlbench.studies.measures.statistics import divide, only

MOST_SENTENCES = 5
MOST_PARAMETERS = 2


def describe_findings(study: Results, evidence: Evidence) -> list[tuple[str, str]]:
    """Topics, and what there is to say of each."""
    found, cautions = [("Fits", describe_outcomes(study))], [describe_unlike(study)]
    if evidence.tests:
        found += [("Bias", _bias(study, evidence)), ("Accuracy", _accuracy(study, evidence))]
        found += [("Intervals", _coverage(study, evidence))]
        if untested := np.array(study.estimators)[np.isnan(evidence.bias).all((1, 2))].tolist():
            cautions.append(
                f"{listed(untested, 6)} gave too few estimates of these parameters to be judged."
            )
    elif evidence.labels:
        cautions.append(
            f"With fewer than {FEWEST_REPLICATES} estimates from each estimator in a scenario, "
            "nothing is tested, and any difference below may be chance."
        )
    found += [("Caution", " ".join(filter(None, cautions))), ("Cost", describe_cost(study))]
    return [(topic, text) for topic, text in found if text]


def describe_rule(evidence: Evidence) -> str:
    return (
        f"Bias, accuracy and intervals are judged on {listed(evidence.labels)}. "
        "A difference is named only if it is beyond Monte Carlo error, allowing for all "
        f"{count(evidence.tests, 'comparison')} (Bonferroni, 5% in all). Smaller ones may exist. "
        "A figure after ± is one Monte Carlo standard error. "
        "Shares of fits and times are as observed."
    )


def _stacked(study: Results, evidence: Evidence, name: str) -> tuple[np.ndarray, ...]:
    """A measure's value, error and n, each by estimator × scenario × parameter."""
    measures = [study.measure(name, label) for label in evidence.labels]
    return tuple(np.stack(part, -1) for part in zip(*measures, strict=True))


def _sentences(
    study: Results, gravity: np.ndarray, tell: Callable[[int, int], str], others: str
) -> list[str]:
    """One for each estimator that has something to answer for, on its gravest scenario.

    `gravity` is estimator × scenario × parameter, and NaN where nothing was found.
    """
    worst = np.fmax.reduce(gravity, 2)
    order = [e for e in np.argsort(-np.fmax.reduce(worst, 1)) if not np.isnan(worst[e]).all()]
    sentences = []
    for e in order[:MOST_SENTENCES]:
        s, scenarios = int(np.nanargmax(worst[e])), np.count_nonzero(~np.isnan(worst[e]))
        text = tell(int(e), s)
        if len(study.names) > 1:
            text += f" in scenario {study.numbers[s]} ({study.names[s]})"
            text += f", the worst of {scenarios:,} such scenarios" * bool(scenarios > 1)
        sentences.append(f"{text}.")
    if rest := [study.estimators[e] for e in order[MOST_SENTENCES:]]:
        sentences.append(others.format(listed(rest, 6)))
    return sentences


def _bias(study: Results, evidence: Evidence) -> str:
    value, mcse, _ = _stacked(study, evidence, "bias")
    truth = np.stack([study.true(label) for label in evidence.labels], -1)
    flagged, tested = evidence.beyond_chance(evidence.bias), np.isfinite(evidence.bias)
    if not flagged.any():
        precision = divide(mcse, np.abs(truth))[tested & (truth != 0)]
        text = "No estimator shows a bias beyond Monte Carlo error"
        if not len(precision):
            return f"{text}."
        return f"{text}, which is typically {number(100 * np.median(precision), 2)}% of the truth."

    def tell(e: int, s: int) -> str:
        parts, last = [], ""
        for k in np.flatnonzero(flagged[e, s])[:MOST_PARAMETERS]:
            verb = "overestimates " if value[e, s, k] > 0 else "underestimates "
            size = with_error(abs(value[e, s, k]), mcse[e, s, k]).replace("(", "± ").rstrip(")")
            size += f" (truth {number(truth[s, k])})"
            parts.append(f"{verb * (verb != last)}{evidence.labels[k]} by {size}")
            last = verb
        return f"{study.estimators[e]} {listed(parts)}"

    gravity = only(divide(np.abs(value), _stacked(study, evidence, "rmse")[0]), flagged)
    sentences = _sentences(study, gravity, tell, "There is also bias in {}.")
    if clear := np.array(study.estimators)[tested.any((1, 2)) & ~flagged.any((1, 2))].tolist():
        sentences.append(f"{listed(clear, 6)} show{'s' * (len(clear) == 1)} no bias.")
    return " ".join(sentences)


def _accuracy(study: Results, evidence: Evidence) -> str:
    if not np.isfinite(evidence.accuracy).any():
        return ""
    if not evidence.beaten.any():
        return "No two estimators differ in RMSE both by more than 1% and beyond Monte Carlo error."
    ratio = only(evidence.rmse_ratio, evidence.beaten)
    converged = study.measure("convergence_rate").value

    def tell(e: int, s: int) -> str:
        own = ratio[:, e, s]
        k = int(np.flatnonzero(~np.isnan(own).all(0))[0])
        rival = int(np.nanargmax(own[:, k]))
        gap = number(own[rival, k]) if np.isfinite(own[rival, k]) else "many"
        ours, theirs = study.estimators[e], study.estimators[rival]
        text = f"{ours} is less accurate than {theirs}: "
        text += f"its RMSE for {evidence.labels[k]} is {gap} times as large"
        # A fit that stops near its start can look accurate, and one that runs away looks worse.
        unsure = [
            f"{percent(converged[i, s])} of {study.estimators[i]}'s"
            for i in (e, rival)
            if converged[i, s] < 1
        ]
        return text + f" (but only {listed(unsure)} fits converged)" * bool(unsure)

    return " ".join(_sentences(study, np.fmax.reduce(ratio), tell, "A rival also beats {}."))


def _coverage(study: Results, evidence: Evidence) -> str:
    tested, flagged = np.isfinite(evidence.coverage), evidence.beyond_chance(evidence.coverage)
    if not tested.any():
        return ""
    value, _, n = _stacked(study, evidence, "coverage")
    distance = only(np.abs(value - NOMINAL_COVERAGE), flagged)

    def tell(e: int, s: int) -> str:
        k = int(np.nanargmax(distance[e, s]))
        how = "only" if value[e, s, k] < NOMINAL_COVERAGE else "as many as"
        share = f"{how} {percent(value[e, s, k])}" if value[e, s, k] else "none"
        return (
            f"The 95% intervals of {study.estimators[e]} hold the true {evidence.labels[k]} in "
            f"{share} of {n[e, s, k]:,} fits"
        )

    sentences = _sentences(study, distance, tell, "Coverage is also wrong for {}.")
    sentences = sentences or ["No coverage differs from 95% beyond Monte Carlo error."]
    estimates = (_stacked(study, evidence, "bias")[2] * (n > 0)).sum((1, 2))
    shares = divide(estimates - n.sum((1, 2)), estimates)
    parts = [
        f"{percent(x)} of {name}'s"
        for name, x in zip(study.estimators, shares, strict=True)
        if x > 0
    ]
    if parts:
        lacking = "interval" if (study.interval_kinds != "").any() else "standard error"
        sentences.append(f"This leaves out the estimates with no {lacking}: {listed(parts, 6)}.")
    return " ".join(sentences)
