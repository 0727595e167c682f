"""What a study found, in sentences that call nothing a difference that chance could explain.

All tests behind the sentences form one family under Bonferroni's rule, so the chance that a report
claims anything at all of estimators that are unbiased, calibrated and equally good is at most 5%.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from remlbench.reports.results import Results
from remlbench.reports.text import count, listed, number, percent, seconds, with_error
from remlbench.reports.uncertainty import FEWEST_REPLICATES, p_of_mean, p_of_rate
from remlbench.studies.measures.sampling import NOMINAL_COVERAGE
from remlbench.studies.measures.statistics import centred, divide, only

FALSE_ALARMS = 0.05
# Two optimisers that stop at the same maximum differ every time, in a digit that nobody reads.
NEGLIGIBLE = 0.01
MOST_CHOICES = 3


@dataclass
class Evidence:
    """P-values by estimator × scenario × parameter, NaN where there is nothing to test."""

    labels: list[str]
    bias: np.ndarray
    coverage: np.ndarray
    accuracy: np.ndarray
    """Of equal mean squared errors, with a first axis more: the rival of each estimator."""
    rmse_ratio: np.ndarray
    """The estimator's over its rival's, on the replicates that both have."""

    @property
    def tests(self) -> int:
        counts = [int(np.isfinite(p).sum()) for p in (self.bias, self.coverage, self.accuracy)]
        return counts[0] + counts[1] + counts[2] // 2

    def beyond_chance(self, p: np.ndarray) -> np.ndarray:
        return p < FALSE_ALARMS / max(self.tests, 1)

    @property
    def beaten(self) -> np.ndarray:
        """Rival × estimator × scenario × parameter."""
        return self.beyond_chance(self.accuracy) & (self.rmse_ratio > 1 + NEGLIGIBLE)


def weigh(study: Results, labels: list[str]) -> Evidence:
    shape = len(study.estimators), len(study.names), len(labels)
    bias, coverage = np.full((2, *shape), np.nan)
    accuracy, ratio = np.full((2, shape[0], *shape), np.nan)
    for k, label in enumerate(labels):
        truth = study.true(label)[:, None]
        error = study.read("estimate", label) - truth
        # A parameter that the model fixes, as a correlation of 1, is off by rounding alone.
        error[np.abs(error) <= 1e-9 * np.abs(truth)] = 0.0
        bias[..., k] = [p_of_mean(own) for own in error]
        coverage[..., k] = p_of_rate(study.measure("coverage", label), NOMINAL_COVERAGE)
        squares = np.square(error, out=error)
        for a, b in combinations(range(shape[0]), 2):
            excess = squares[b] - squares[a]
            accuracy[a, b, :, k] = accuracy[b, a, :, k] = p_of_mean(excess)
            ours, theirs = (centred(only(squares[e], np.isfinite(excess)))[0] for e in (a, b))
            with np.errstate(all="ignore"):
                ratio[a, b, :, k], ratio[b, a, :, k] = np.sqrt([theirs / ours, ours / theirs])
    return Evidence(labels, bias, coverage, accuracy, ratio)


def describe_findings(study: Results, evidence: Evidence) -> list[tuple[str, str]]:
    """Topics, and what there is to say of each."""
    found = [("Fits", _outcomes(study))]
    if evidence.tests:
        found += [("Bias", _bias(study, evidence)), ("Accuracy", _accuracy(study, evidence))]
        found += [("Intervals", _coverage(study, evidence))]
        untested = np.array(study.estimators)[np.isnan(evidence.bias).all((1, 2))].tolist()
        text = f"Too few estimates of the parameters below to judge {listed(untested, 6, 'or')}."
        found += [("Caution", text)] * bool(untested)
    elif evidence.labels:
        text = f"With fewer than {FEWEST_REPLICATES} estimates from each estimator in a scenario, "
        found += [("Caution", f"{text}nothing is tested, and any difference below may be chance.")]
    found += [*_choices(study), ("Cost", _cost(study))]
    return [(topic, text) for topic, text in found if text]


def describe_rule(evidence: Evidence) -> str:
    case = "A case is one of these in one scenario. " * (evidence.bias.shape[1] > 1)
    return (
        f"Bias, accuracy and intervals are judged on {listed(evidence.labels)}. {case}"
        "A difference is named only if it is beyond Monte Carlo error, allowing for all "
        f"{count(evidence.tests, 'comparison')} (Bonferroni, 5% in all). Smaller ones may exist. "
        "Shares of fits and times are as observed."
    )


def _outcomes(study: Results) -> str:
    every = study.positions(None)
    total = len(every) * study.replicates
    converged, short, outside, edge, declined = (
        study.event(f"{name}_rate")
        for name in ("convergence", "false_convergence", "out_of_space", "boundary", "unsupported")
    )

    def tally(fits: np.ndarray) -> str:
        counts = fits.sum((1, 2))
        order = [e for e in np.argsort(-counts, kind="stable") if counts[e]]
        return listed([f"{study.estimators[e]} ({percent(counts[e] / total)})" for e in order], 5)

    size = converged[0].size
    if converged[0].all():
        sentences = [f"All {size:,} fits converged." if size > 1 else "The one fit converged."]
    else:
        sentences = [f"{converged[0].sum():,} of {count(size, 'fit')} converged."]
    for start, fits in (
        ("The model was not supported by", declined[0]),
        ("Fits failed or stopped early with", ~converged[0] & ~declined[0]),
        ("Convergence was claimed short of the best known maximum by", short[0] & short[1]),
        ("Estimates lay outside the parameter space with", outside[0] & outside[1]),
    ):
        sentences += [f"{start} {tally(fits)}."] * bool(fits.any())
    if edge[0].any():
        share = percent(edge[0].sum() / converged[0].sum())
        sentences.append(f"Of the converged fits, {share} ended on the boundary of the space.")
    if study.study.get("reference_fit") is False:
        sentences.append("With no reference fit, the best known maximum may be below the true one.")
    if (study.returned.any(2) & ~study.returned.all(2)).any():
        sentences.append("The measures are conditional on a fit having returned estimates.")
    return " ".join(sentences)


def _place(study: Results, evidence: Evidence, s: int, k: int) -> str:
    return evidence.labels[k] + f" in scenario {study.numbers[s]} ({study.names[s]})" * (
        len(study.names) > 1
    )


def _who(study: Results, flagged: Any, tested: Any) -> str:
    """`ai (2 of 5 parameters) and nr (1 of 5)`, the most often flagged first."""
    counts, totals = flagged.sum((1, 2)), tested.sum((1, 2))
    order = [e for e in np.argsort(-counts, kind="stable") if counts[e]]
    unit = " parameters" if len(study.names) == 1 else " cases"
    parts = [f"{counts[e]:,} of {totals[e]:,}{unit * bool(e == order[0])}" for e in order]
    return listed([f"{study.estimators[e]} ({p})" for e, p in zip(order, parts, strict=True)], 6)


def _bias(study: Results, evidence: Evidence) -> str:
    measures = [study.measure("bias", label) for label in evidence.labels]
    value, mcse = (np.stack([m[part] for m in measures], -1) for part in (0, 1))
    truth = np.stack([study.true(label) for label in evidence.labels], -1)
    flagged, tested = evidence.beyond_chance(evidence.bias), np.isfinite(evidence.bias)
    if not flagged.any():
        precision = divide(mcse, np.abs(truth))[tested & (truth != 0)]
        text = "No estimator shows a bias beyond Monte Carlo error"
        if not len(precision):
            return f"{text}."
        return f"{text}, which is typically {number(100 * np.median(precision), 2)}% of the truth."
    rmse = np.stack([study.measure("rmse", label).value for label in evidence.labels], -1)
    e, s, k = np.unravel_index(np.nanargmax(only(divide(abs(value), rmse), flagged)), value.shape)
    return (
        f"There is bias in {_who(study, flagged, tested)}. Relative to the RMSE it is largest for "
        f"{study.estimators[e]} on {_place(study, evidence, int(s), int(k))}: "
        f"{with_error(value[e, s, k], mcse[e, s, k])} on a truth of {number(truth[s, k])}."
        + _none_found(study, flagged, tested)
    )


def _none_found(study: Results, flagged: np.ndarray, tested: np.ndarray) -> str:
    clear = np.array(study.estimators)[tested.any((1, 2)) & ~flagged.any((1, 2))]
    return f" None was detected in {listed(clear.tolist(), 6, 'or')}." * bool(len(clear))


def _accuracy(study: Results, evidence: Evidence) -> str:
    tested, beaten = np.isfinite(evidence.accuracy), evidence.beaten
    if not tested.any():
        return ""
    if not beaten.any():
        return "No two estimators differ in RMSE both by more than 1% and beyond Monte Carlo error."
    ratio = only(evidence.rmse_ratio, beaten)
    rival, e, s, k = (int(i) for i in np.unravel_index(np.nanargmax(ratio), ratio.shape))
    gap = number(ratio[rival, e, s, k]) if np.isfinite(ratio[rival, e, s, k]) else "many"
    text = (
        f"Some rival has a lower RMSE than {_who(study, beaten.any(0), tested.any(0))}. The widest "
        f"gap is on {_place(study, evidence, s, k)}, where the RMSE of {study.estimators[e]} is "
        f"{gap} times that of {study.estimators[rival]}."
    )
    # A fit that stops near its start can look accurate, and one that runs away looks worse.
    converged = study.measure("convergence_rate").value[:, s]
    unsure = [
        f"{percent(converged[i])} of {study.estimators[i]}'s"
        for i in (e, rival)
        if converged[i] < 1
    ]
    text += f" There only {listed(unsure)} fits converged." * bool(unsure)
    unbeaten = np.array(study.estimators)[tested.any((0, 2, 3)) & ~beaten.any((0, 2, 3))]
    return text + f" No rival was shown to beat {listed(unbeaten.tolist(), 6, 'or')}." * bool(
        len(unbeaten)
    )


def _coverage(study: Results, evidence: Evidence) -> str:
    tested, flagged = np.isfinite(evidence.coverage), evidence.beyond_chance(evidence.coverage)
    if not tested.any():
        return ""
    measures = [study.measure("coverage", label) for label in evidence.labels]
    value, n = (np.stack([m[part] for m in measures], -1) for part in (0, 2))
    sentences = ["No coverage differs from 95% beyond Monte Carlo error."] * (not flagged.any())
    for how, side in (("too rarely", -1), ("too often", 1)):
        distance = only(side * (value - NOMINAL_COVERAGE), flagged)
        if (distance > 0).any():
            e, s, k = (int(i) for i in np.unravel_index(np.nanargmax(distance), value.shape))
            sentences.append(
                f"95% intervals hold the truth {how} for {_who(study, distance > 0, tested)}; at "
                f"worst {percent(value[e, s, k])} of {n[e, s, k]:,} do, for {study.estimators[e]} "
                f"on {_place(study, evidence, s, k)}."
            )
    estimates = np.stack([study.measure("bias", label).n for label in evidence.labels], -1)
    if lacking := (estimates - n).sum():
        share = percent(lacking / estimates.sum())
        sentences.append(f"This leaves out the {share} of estimates that had no standard error.")
    return " ".join(sentences)


def _choices(study: Results) -> list[tuple[str, str]]:
    if len(study.names) > MOST_CHOICES or "model" not in study.dataset:
        return []
    if len(study.names) == 1:
        return [("Choice", _choice(study, 0))]
    texts = [(name, _choice(study, s)) for s, name in enumerate(study.names)]
    return [("Choice", " ".join(f"{name}: {text}" for name, text in texts if text))]


def _choice(study: Results, s: int) -> str:
    """Shares as they were observed, each with its error: no model is declared the winner."""
    models, sentences = study.read("model")[:, s].tolist(), []
    for criterion in ("aic", "bic"):
        value, mcse, _ = (x[:, s] for x in study.measure(f"{criterion}_choice_rate"))
        fitted: dict[str, list[int]] = {}
        for e in np.argsort(-value, kind="stable"):
            if value[e] > 0:
                fitted.setdefault(models[e], []).append(int(e))
        parts = [
            f"{'/'.join(study.estimators[i] for i in group[:3])} in "
            + percent(value[group[0]], mcse[group[0]])
            for group in fitted.values()
        ]
        if parts:
            sentences.append(
                f"{criterion.upper()} chose the model of {listed(parts, 4)} of replicates."
            )
    return " ".join(sentences)


def _cost(study: Results) -> str:
    """As measured, and with no verdict: times depend on the machine and on its load."""
    value, _, n = study.measure("seconds")
    means = divide(np.nansum(value * n, axis=1), n.sum(1))
    order = [e for e in np.argsort(means) if np.isfinite(means[e]) and study.returned[e].any()]
    if not order:
        return ""
    shown = order if len(order) <= 5 else [order[0], order[-1]]
    parts = [f"{seconds(means[e])} with {study.estimators[e]}" for e in shown]
    span = listed(parts) if shown == order else "from {} to {}".format(*parts)
    return f"On average a fit took {span}."
