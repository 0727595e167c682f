"""Replicates of the plainest redrawn designs, as bare arrays.

Laying out a table of records for a new pedigree costs far more than fitting them. These are the
very numbers that an `Experiment` gives for the same stream.
"""

from typing import NamedTuple

import numpy as np

from remlbench.model.design import Design
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import ADDITIVE
from remlbench.simulate.sampler import deviates, effects_root
from remlbench.simulate.spec import DesignSpec, Residuals, Truth


class Bare(NamedTuple):
    """The pedigree less those who link nobody, the recorded animals in it, and their traits."""

    pedigree: Pedigree
    animals: np.ndarray
    values: np.ndarray


def is_animal_model(design: Design) -> bool:
    """Whether its terms are just the subject's breeding values and residuals, over the traits."""
    terms, model = list(design.terms.values()), design.model
    return (
        len(terms) == 2
        and all(term.over_traits and term.k == len(design.traits) for term in terms)
        and (terms[0].spec.related, terms[0].columns) == (ADDITIVE, [design.records.subject])
        and model.weights is None
    )


def is_plain(spec: DesignSpec, truth: Truth, true_design: Design) -> bool:
    """One complete record on each animal of a pedigree that chance alone has made."""
    kept = {key: getattr(spec, key) for key in ("pedigree", "traits", "residuals")}
    return (
        spec.pedigree is not None
        and spec == DesignSpec(redraw=True, **kept)
        and not (spec.selection or truth.fixed or truth.groups)
        and is_animal_model(true_design)
    )


class BareDraws:
    def __init__(self, spec: DesignSpec, truth: Truth, true_design: Design) -> None:
        assert spec.pedigree
        self._kind, self._shape, self._normal = spec.pedigree, spec.residuals, Residuals()
        state = true_design.given()
        self._roots = [effects_root(term, state) for term in true_design.terms.values()]
        self._mean = np.asarray(truth.mean, float)

    def __call__(self, rng: np.random.Generator) -> Bare | None:
        """None if reading the pedigree from a file would put it in another order."""
        drawn, (genetic, residual) = self._kind.animals(rng), self._roots
        whole = Pedigree(None, drawn.sire, drawn.dam)
        if not drawn.recorded.any() or (np.diff(whole.generation) < 0).any():
            return None
        pedigree, moved = whole.pruned(drawn.recorded)
        animals = moved[drawn.recorded].astype(np.int64)
        values = deviates(self._shape, (len(animals), len(residual)), rng).dot(residual)
        z = deviates(self._normal, (len(pedigree), len(genetic)), rng)
        values += pedigree.drop(z).dot(genetic)[animals]
        return Bare(pedigree, animals, values + self._mean)
