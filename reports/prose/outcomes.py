"""How a study's fits ended and what they cost, and what its numbers cannot be taken for."""

import numpy as np

from remlbench.reports.results import Results
from remlbench.reports.text import count, listed, percent, seconds
from remlbench.studies.measures.statistics import divide

MOST_NAMED = 5


def describe_outcomes(study: Results) -> str:
    converged, incomplete, short, outside, edge, declined = (
        np.logical_and(*study.event(f"{name}_rate"))
        for name in (
            "convergence",
            "incomplete",
            "false_convergence",
            "out_of_space",
            "boundary",
            "unsupported",
        )
    )
    made, size = study.attempted.sum((1, 2)), int(study.attempted.sum())
    if size and converged.sum() == size:
        sentences = [f"All {size:,} fits converged." if size > 1 else "The one fit converged."]
    else:
        sentences = [f"{converged.sum():,} of {count(size, 'fit')} converged."]
    for what, fits in (
        ("declined the model", declined),
        ("claimed to converge but left estimates missing", incomplete),
        ("failed or stopped early", study.attempted & ~(converged | declined | incomplete)),
        ("claimed to converge short of the best known maximum", short & ~incomplete),
        ("gave estimates outside the parameter space", outside),
    ):
        counts = fits.sum((1, 2))
        order = [e for e in np.argsort(-counts, kind="stable") if counts[e]]
        if order:
            first, *others = ((study.estimators[e], percent(counts[e] / made[e])) for e in order)
            parts = [f"{first[0]} {what} in {first[1]} of its fits"]
            parts += [f"{name} in {share}" for name, share in others]
            sentences.append(f"{listed(parts, MOST_NAMED)}.")
    if edge.any():
        share = percent(edge.sum() / converged.sum())
        sentences.append(f"Of the converged fits, {share} ended on the boundary of the space.")
    if study.study.get("reference_fit") is False:
        sentences.append("With no reference fit, the best known maximum may be below the true one.")
    if (study.returned.any(2) & (study.read("lacking") & study.attempted).any(2)).any():
        sentences.append(
            "The measures cover only the estimates that were returned, which may flatter."
        )
    return " ".join(sentences)


def warnings_of(study: Results) -> list[str]:
    """What must be known before any number is read."""
    found = []
    if not study.attempted.all():
        found.append(
            f"These results are partial: the run has made {study.attempted.sum():,} of its "
            f"{count(study.attempted.size, 'fit')}. The same command resumes it. "
            f"{study.dataset.attrs.get('unknown', '')}".strip()
        )
    alike: dict[tuple[str, str], list[str]] = {}
    for e in np.flatnonzero(study.unidentified.any((1, 2))):
        counts, where = study.unidentified[e], ""
        scenarios, fits = counts.any(1), counts.max(1).sum()
        if not scenarios.all():
            numbers = [str(number) for number in np.array(study.numbers)[scenarios]]
            where = f" of scenario {listed(numbers, 6)}"
        if fits < (returned := study.returned[e, scenarios].sum()):
            where += f", in {percent(fits / returned)} of replicates,"
        labels = listed(np.array(study.labels)[counts.any(0)].tolist(), 8)
        alike.setdefault((where, labels), []).append(study.estimators[e])
    for (where, labels), names in list(alike.items())[:MOST_NAMED]:
        found.append(
            f"In the model of {listed(names, MOST_NAMED)}, the design{where} cannot tell apart "
            f"{labels}. Their estimates are arbitrary, and are left out of the measures."
        )
    return found


def describe_unlike(study: Results) -> str:
    """The labels that were not compared with the truth, since a model means another thing."""
    unlike = study.estimated & np.isfinite(study.truth) & ~study.comparable
    if not unlike.any():
        return ""
    terms = dict.fromkeys(k.partition("[")[0] for k in np.array(study.labels)[unlike.any((0, 1))])
    names = np.array(study.estimators)[unlike.any((1, 2))].tolist()
    return (
        f"With other terms than the truth's, {listed(names, MOST_NAMED)} estimate"
        f"{'s' * (len(names) == 1)} other quantities under these names, which are not compared "
        f"here: {listed(list(terms), MOST_NAMED)}."
    )


def describe_cost(study: Results) -> str:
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
