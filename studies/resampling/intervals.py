"""The four kinds of interval."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special

from remlbench.estimators.driver import estimate
from remlbench.estimators.fit import Fit
from remlbench.estimators.inference.findings import Intervals
from remlbench.estimators.settings import INTERVALS, Settings
from remlbench.estimators.uncertainty.maxima import maximum_of, unhurried
from remlbench.estimators.uncertainty.profile import HigherPeak, Profile
from remlbench.estimators.uncertainty.sampled import sampled_labels
from remlbench.model.design import Design
from remlbench.model.errors import InputError, InputWarning, suggest
from remlbench.model.jet import Array
from remlbench.model.labels.patterns import matching
from remlbench.model.status import CONVERGED
from remlbench.studies.resampling.refits import Resampler

DRAWS = 1000
MOST_PROFILES = 40
"""A model with more labels than this has only its main ones profiled by default."""


def intervals_of(
    fit: Fit,
    patterns: str | Sequence[str] | None,
    method: str,
    level: float,
    replicates: int | None,
    resampler: Resampler,
    seed: int,
) -> Intervals:
    check_request(method, level, replicates)
    if not fit.estimates:
        raise InputError(f"this {fit.estimator} fit has no estimates ({fit.status})")
    known = list(fit.estimates) if method == "wald" else fit.problem.design.labels
    labels = known if patterns is None else matching(patterns, known)
    z = float(special.ndtri(0.5 + level / 2))
    if method == "wald":
        half = {label: z * fit.se.get(label, math.nan) for label in labels}
        half |= {label: 0.0 for label in labels if label in fit.problem.model.hold}
        limits = {k: (fit.estimates[k] - h, fit.estimates[k] + h) for k, h in half.items()}
        return Intervals(limits, method, level)
    if method == "profile":
        if patterns is None and len(labels) > MOST_PROFILES:
            labels = main_labels(fit.problem.design)
        return _profiled(maximum_of(fit), labels, level, z)
    fit.require_state()
    if method == "sampled":
        count, failed = replicates or DRAWS, 0
        values = sampled_labels(fit, count, seed)[:, [known.index(label) for label in labels]]
    else:
        count = replicates or resampler.replicates
        refits = [refit for (refit,) in resampler(fit, [fit], count) if refit.converged]
        values = np.array([[refit.estimates.get(k, np.nan) for k in labels] for refit in refits])
        values, failed = values.reshape(len(refits), len(labels)), count - len(refits)
    if failed > count * (1 - level) / 2:
        _warn(f"{failed:,} of {count:,} bootstrap fits failed, so the intervals may be too narrow.")
    found = Intervals({}, method, level)
    found.replicates, found.failed = count, failed
    for label, own in zip(labels, values.T, strict=True):
        # A value that the records do not determine is as far from the truth as the start left it.
        own = own * np.nan if label in fit.unidentified else own
        found[label] = _percentiles(own, level, fit.problem.design.ranges[label])
    return found


def check_request(method: str, level: float, replicates: int | None) -> None:
    if method not in INTERVALS:
        raise InputError(f"there is no kind of interval '{method}'. {suggest(method, INTERVALS)}")
    if not 0 < level < 1:
        raise InputError(f"the level of an interval is a share such as 0.95, not {level:g}")
    least = math.ceil(2 / (1 - level) - 1 - 1e-9)
    if replicates is not None and replicates < least:
        raise InputError(f"a {100 * level:g}% interval needs at least {least:,} replicates")


def _percentiles(values: Array, level: float, ends: tuple[float, float]) -> tuple[float, float]:
    """A value that is not defined, as a correlation without variance, may lie at either end."""
    if not len(values):
        return math.nan, math.nan
    rank = min(max(round((len(values) + 1) * (1 - level) / 2), 1), len(values))
    low, high = (np.sort(np.where(np.isnan(values), end, values)) for end in ends)
    return float(low[rank - 1]), float(high[-rank])


def _profiled(best: Fit, labels: list[str], level: float, z: float, again: int = 3) -> Intervals:
    found = Intervals({}, "profile", level)
    try:
        for label in labels:
            found.profiles[label] = profile = Profile(best, label)
            low, high = profile.limits(z)
            found[label] = float(low), float(high)
    except HigherPeak as peak:
        start = best.problem.design.quantities(peak.state)
        settings = Settings.parse({"start": start, "engine": best.problem.engine})
        higher = estimate(unhurried(best.problem), settings)
        if not (again and higher.status in CONVERGED and higher.loglik > best.loglik):
            raise InputError("log L has a higher peak than this fit's. Try other starts") from None
        _warn(
            f"The profiles found a higher peak of log L, at {higher.loglik:.4f}, and the intervals "
            "are about that peak. Fit again from other starts."
        )
        return _profiled(higher, labels, level, z, again - 1)
    if lost := [label for label in labels if np.isnan(found[label]).any()]:
        _warn(f"A limit of {', '.join(lost[:6])} was not found, since a held fit did not converge.")
    return found


def main_labels(design: Design) -> list[str]:
    """The parameters of functions, and the variances and heritabilities at a few times."""
    ranges, names = design.ranges, design.point_names([""], design.report_times)
    count = len(design.report_times)
    shown = {0, count // 2, count - 1}
    others = [name for k, name in enumerate(names) if count and k % count not in shown]

    def main(label: str) -> bool:
        plain = label in ranges.variances or label.partition("[")[0] == "h2"
        skipped = any(label.endswith((f"[{name}]", f",{name}]", f":{name}]")) for name in others)
        return label in ranges.of_functions or (plain and (".K[" in label or not skipped))

    return list(filter(main, design.labels))


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
