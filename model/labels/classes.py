"""The classes of records, such as sites, within each of which every term has one variance."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from remlbench.model.labels.views import has_covariances
from remlbench.model.observations import Observations
from remlbench.model.terms.bound import BoundTerm
from remlbench.model.terms.levels import combinations

MOST_CLASSES = 300


@dataclass(frozen=True)
class RecordClass:
    name: str
    traits: list[int]
    """The positions of the traits that are recorded in it."""
    examples: dict[str, int]
    """For each term that varies between classes, an observation in this one on which it acts."""


def find_classes(observations: Observations, terms: Iterable[BoundTerm]) -> list[RecordClass]:
    """There are none if no term varies with a column, or if one varies with a covariate."""
    varying = [term for term in terms if not has_covariances(term)]
    each = [_class_columns(term) for term in varying]
    if not varying or None in each:
        return []
    names = dict.fromkeys(name for own in each for name in own or [])
    columns = [observations.column(name).iloc[observations.row] for name in names]
    codes, labels = np.zeros(observations.n, dtype=int), [""]
    if columns:
        codes, labels = combinations(columns)
    if len(labels) > MOST_CLASSES:
        return []
    # A bare number would read as a time.
    numbered = len(columns) == 1 and columns[0].dtype.kind in "fiu"
    classes = []
    for code, label in enumerate(labels):
        inside = codes == code
        classes.append(
            RecordClass(
                f"{columns[0].name}={label}" if numbered else label,
                np.unique(observations.trait[inside]).tolist(),
                {term.name: _example(inside, term) for term in varying},
            )
        )
    return classes


def _example(inside: np.ndarray, term: BoundTerm) -> int:
    """If the class has none of the term's traits, their totals are not reported and any will do."""
    own = inside & term.acts
    return int((own if own.any() else term.acts).argmax())


def _class_columns(term: BoundTerm) -> list[str] | None:
    if term.coefficients:
        return term.coefficients.classes
    return [str(term.over)] if term.spec.variance and term.spec.variance.by_level else None
