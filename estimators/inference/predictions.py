"""Fixed effects and predicted random effects at the estimated covariances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.estimators.likelihood.engine import RESIDUAL_FLOOR
from remlbench.estimators.likelihood.sparse import SparseEvaluation
from remlbench.estimators.likelihood.surface import Likelihood, engine_for
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.views import TermView
from remlbench.model.structures.parameters import State, canonical
from remlbench.model.structures.structure import Pairs, Points
from remlbench.model.terms.bound import BoundTerm


class Predictions:
    """`least_squares` holds the coefficients and residuals of the fixed effects alone."""

    def __init__(
        self,
        design: Design,
        least_squares: tuple[Array, Array],
        metrics: Sequence[Any],
        state: State,
    ) -> None:
        self.design, self.state = design, state
        self.first, residuals = least_squares
        # The spectral engine may return a singular residual, which the equations cannot take.
        lifted = list(state)
        for b, block in enumerate(design.terms["residual"].structure.matrices):
            b += design.slices["residual"].start
            metric = metrics[b]
            if block.informed.all() and canonical(state[b], metric)[0][-1] < 1e-14:
                lifted[b] = state[b] + RESIDUAL_FLOOR * metric
        point = Likelihood(design, residuals, engine_for(design, "sparse")).at(lifted)
        if point is None or not isinstance(point.evaluation, SparseEvaluation):
            raise InputError("the mixed-model equations cannot be solved at these estimates")
        self.found = point.evaluation

    def fixed_effects(self) -> pd.DataFrame:
        fixed, equations = self.design.fixed, self.found.equations
        p = len(fixed.names)
        variances = np.empty(p)
        for first in range(0, p, 64):
            rows = fixed.transform[first : first + 64].toarray()
            right = np.zeros((equations.size, len(rows)))
            right[equations.position[:p]] = rows.T
            variances[first : first + 64] = (right * self.found.solve(right)).sum(axis=0)
        return pd.DataFrame(
            {
                "trait": np.array(self.design.traits)[fixed.trait],
                "effect": fixed.names,
                "estimate": fixed.transform
                @ (self.first + self.found.solution[equations.position[:p]]),
                "se": np.sqrt(variances),
            }
        )

    def effects(self, term: BoundTerm) -> pd.DataFrame:
        """cov(u, y) Py, for every animal of the whole pedigree and at the reported times."""
        design = self.design
        if term.is_residual:
            raise InputError("the residual has no levels to predict")
        times = design.report_times if term.timed else None
        sums = (term.gather @ _column(self.found.Py)).reshape((term.n_levels, term.k))
        own = sums.tocsr() @ self._cross_covariance(term, times)
        ids, pedigree = term.level_ids, design.records.pedigree
        if term.pedigree is not None and pedigree is not None:
            everyone = np.zeros((len(pedigree), own.shape[1]))
            everyone[pedigree.positions(ids)] = own
            ids, own = pedigree.ids[pedigree.listed], pedigree.multiply(everyone)[pedigree.listed]
        names = [name or design.traits[0] for name in term.point_names(times)]
        return pd.concat([pd.Series(ids, name="id"), pd.DataFrame(own, columns=names)], axis=1)

    def _cross_covariance(self, term: BoundTerm, times: Array | None) -> Array:
        """Between the term's effects and its reported values."""
        if term.coefficients:
            return term.matrix(self.state) @ term.to_user.T
        view = TermView(term, times)
        if not term.is_process:
            return term.matrix(self.state) @ view.basis.T
        ours, theirs = term.points, view.pairs.points
        both = Points(
            *(np.append(getattr(ours, f), getattr(theirs, f)) for f in ("row", "time", "over"))
        )
        i, j = np.divmod(np.arange(len(ours) * len(theirs)), len(theirs))
        found = term.structure.at(term.values(self.state), Pairs(both, i, j + len(ours)))
        return found.entries.reshape(len(ours), -1)


def _column(vector: Array) -> sparse.csc_array:
    return sparse.csc_array(vector[:, None])
