"""Who is grouped with whom, and what the covariance between groups means genetically."""

from dataclasses import dataclass

import numpy as np

from remlbench.estimators.protocol import Unsupported
from remlbench.model.design import Design
from remlbench.model.labels.views import depends_on, has_covariances
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import ADDITIVE


@dataclass(frozen=True)
class Families:
    """The one-way classification. Arrays are over the subjects; −1 is no family or no animal.

    `term` is None in a phenotypic analysis, where each subject is a family of its own. `shares`
    are the parts of the term's covariance that two members share and that one member has.
    """

    term: str | None
    family: np.ndarray
    animal: np.ndarray
    pedigree: Pedigree
    shares: tuple[float, float] = (1.0, 1.0)
    description: str = ""


def find_families(design: Design) -> Families:
    for name, bound in design.terms.items():
        if not has_covariances(bound):
            raise Unsupported(f"{depends_on(bound)}, and the variogram follows time alone")
        if bound.spec.related not in (None, ADDITIVE):
            raise Unsupported(
                f"the variogram compares families, and cannot use the relationship of '{name}'"
            )
        if not bound.acts.all():
            raise Unsupported(f"the variogram cannot keep '{name}' to some of the traits")
    subjects = int(design.subject.max()) + 1
    shared = [name for name, term in design.terms.items() if not term.within_subject]
    if not shared:
        each = np.arange(subjects)
        return Families(None, each, each, _unrelated(0), description="a phenotypic analysis")
    name = design.model.genetic if design.model.genetic in shared else shared[0]
    term = design.model.random[name]
    if others := [other for other in shared if other != name]:
        raise Unsupported(
            f"the variogram has one classification, here '{name}', and cannot estimate "
            f"'{others[0]}' beside it; drop that term or fit it as a fixed effect"
        )
    column, *more = design.terms[name].columns
    if more:
        raise Unsupported(f"the variogram cannot separate the correlated effects in '{name}'")

    pedigree = design.records.pedigree if term.related else None
    if pedigree is None:
        pedigree, level = _unrelated(design.terms[name].n_levels), design.terms[name].levels[0]
    else:
        level = pedigree.positions(design.records.frame[column])[design.row]
    animal = np.full(subjects, -1)
    animal[design.subject] = level
    if (animal[design.subject] != level).any():
        raise Unsupported(f"the variogram needs each subject to stay in one level of '{column}'")

    known = animal[animal >= 0]
    if term.related and len(np.unique(known)) == len(known):
        family, shares, kind = _sibs(pedigree, animal)
    else:
        # Clones, lines or a sire model: the members share the whole effect of their level.
        own = float(_own(pedigree)[known].mean()) if term.related else 1.0
        family, shares, kind = animal, (own, own), f"levels of '{column}'"
    sizes = np.bincount(family[family >= 0])
    sizes = sizes[sizes > 0]
    if len(sizes) < 2 or sizes.max() < 2:
        raise Unsupported(
            "the variogram needs two or more families, and a family with two or more subjects; "
            f"it finds {len(sizes)} families with {sizes.sum()} subjects in all"
        )
    description = f"{len(sizes):,} {kind}"
    if outside := subjects - sizes.sum():
        description += f", leaving out {outside:,} subjects that belong to none"
    return Families(name, family, animal, pedigree, shares, description)


def _unrelated(levels: int) -> Pedigree:
    return Pedigree(None, np.full(levels, -1), np.full(levels, -1))


def _own(pedigree: Pedigree) -> np.ndarray:
    """The diagonal of A."""
    return 1.0 + pedigree.inbreeding * pedigree.allows_for_inbreeding


def _sibs(pedigree: Pedigree, animal: np.ndarray) -> tuple[np.ndarray, tuple[float, float], str]:
    """Families by sire, or by dam where no sire is known, as in open-pollinated plants."""
    sire, dam = (np.append(parent, -1)[animal] for parent in (pedigree.sire, pedigree.dam))
    if (sire < 0).all():
        return dam, (0.25, 1.0), "dam families, taken as half-sibs"
    member = sire >= 0
    mate = np.empty(len(pedigree), dtype=dam.dtype)
    mate[sire[member]] = dam[member]
    if (dam[member] < 0).any() or (mate[sire[member]] != dam[member]).any():
        return sire, (0.25, 1.0), "sire families, taken as half-sibs"
    # Full sibs share all but their Mendelian sampling: a half, or up to 2 in inbred lines.
    own = float(_own(pedigree)[animal[member]].mean())
    return sire, (own - float(pedigree.mendelian[animal[member]].mean()), own), "full-sib families"
