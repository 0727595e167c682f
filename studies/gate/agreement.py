"""Two sets of fits to the same replicates, compared one replicate at a time."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from remlbench.studies.gate.selection import select
from remlbench.studies.gate.verdict import too_many_lacking
from remlbench.studies.measures.outcomes import ScenarioFits
from remlbench.studies.measures.statistics import mean, only
from remlbench.studies.plan.expect import AGREEMENT_TOLERANCE, Expectation


@dataclass
class Agreement:
    """How far apart two sets of fits are, in each replicate, on the quantity that differs most."""

    distance: np.ndarray
    detail: list[tuple[str, np.ndarray, np.ndarray]]
    furthest: np.ndarray

    @classmethod
    def of(
        cls, ours: xr.Dataset, theirs: xr.Dataset, labels: list[str], variable: str = "estimate"
    ) -> "Agreement":
        """log L is compared absolutely, and anything else relative to its usual size.

        A number on one side and none on the other is an infinite distance; two gaps are NaN.
        """
        distance = np.full(ours.sizes["replicate"], np.nan)
        furthest = np.zeros(len(distance), int)
        detail = []
        for i, label in enumerate(labels):
            a, b = (_values(side, label, variable) for side in (ours, theirs))
            size = 1.0 if label == "loglik" else np.fmax(np.abs(b), mean(b**2).root().value)
            with np.errstate(divide="ignore", invalid="ignore"):
                gap = np.where(a == b, 0.0, np.abs(a - b) / size)
            gap[np.isfinite(a) != np.isfinite(b)] = np.inf
            furthest[np.nan_to_num(gap, nan=-1) > np.nan_to_num(distance, nan=-1)] = i
            distance = np.fmax(distance, gap)
            detail.append((label, a, b))
        return cls(distance, detail, furthest)

    @property
    def worst(self) -> int:
        return int(np.argmax(np.nan_to_num(self.distance, nan=-1)))

    def describe_worst(self) -> str:
        label, a, b = self.detail[self.furthest[self.worst]]
        shown = ["none" if np.isnan(x) else f"{x:.9g}" for x in (a[self.worst], b[self.worst])]
        return f"{label} is {shown[0]} against {shown[1]}"


def judge_agreement(e: Expectation, scenario: xr.Dataset, estimator: str) -> tuple[bool, str, int]:
    """Whether enough replicates agree, a sentence about it, and the replicate that agrees least."""
    pair = scenario.sel(estimator=[estimator, e.reference]).load()
    fits = ScenarioFits(pair)
    labels = select(e.parameter, [*pair.indexes["parameter"], "loglik"])
    given = pair[e.of].notnull()
    if e.parameter is None:
        # One estimator may report on more than the other.
        both = given.any("replicate").all("estimator")
        labels = [label for label in labels if label != "loglik" and both.sel(parameter=label)]
    due, among = fits.counted([0, 1], converged_only=e.measure != e.base)
    if e.of == "se":
        # On a boundary programs differ in what a standard error means, and many give none.
        due, among = (x & ~fits.on_edge.any(0) for x in (due, among))
    agreement = Agreement.of(pair.isel(estimator=0), pair.isel(estimator=1), labels, e.of)
    agreement.distance = only(agreement.distance, among)
    what = "standard errors" if e.of == "se" else "estimates"
    n = np.count_nonzero(~np.isnan(agreement.distance))
    if not n:
        return False, f"no replicate has {what} from both", 0
    # A value that only one side has is a disagreement; one that neither has is missing.
    gaps = [np.isnan(a) & np.isnan(b) for _, a, b in agreement.detail]
    lacking = due & np.logical_or.reduce([~among, *(gap for gap in gaps if not gap.all())])
    if fault := too_many_lacking(lacking, due, what, e.allow_missing):
        return False, *fault
    tolerance = AGREEMENT_TOLERANCE if e.tolerance is None else e.tolerance
    agreeing = np.count_nonzero(agreement.distance <= tolerance)
    message = (
        f"{agreeing} of {n} replicates agree within {tolerance:g}; at worst, in replicate "
        f"{int(pair['replicate'][agreement.worst])}, {agreement.describe_worst()}"
    )
    return bool(agreeing / n >= (1 if e.at_least is None else e.at_least)), message, agreement.worst


def _values(fits: xr.Dataset, label: str, variable: str) -> np.ndarray:
    if label == "loglik":
        return fits["loglik"].to_numpy()
    if label not in fits.indexes["parameter"]:
        return np.full(fits.sizes["replicate"], np.nan)
    return fits[variable].sel(parameter=label).to_numpy()
