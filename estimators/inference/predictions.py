"""Fixed effects and predicted random effects at the estimated covariances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.estimators.likelihood.direct import DirectEvaluation
from remlbench.estimators.likelihood.engine import RESIDUAL_FLOOR
from remlbench.estimators.likelihood.products import Products
from remlbench.estimators.likelihood.sparse import SparseEvaluation
from remlbench.estimators.likelihood.spectral import SpectralEvaluation
from remlbench.estimators.likelihood.surface import Likelihood, engine_for, least_squares_for
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.views import TermView
from remlbench.model.structures.parameters import State, canonical
from remlbench.model.structures.structure import Pairs, Points
from remlbench.model.terms.bound import BoundTerm


class ThroughEquations:
    """From the solutions of the mixed-model equations."""

    def __init__(
        self, design: Design, residuals: Array, metrics: Sequence[Any], state: State
    ) -> None:
        # The other engines may return a singular residual, which the equations cannot take.
        lifted = list(state)
        for b, block in enumerate(design.terms["residual"].structure.matrices):
            b += design.slices["residual"].start
            metric = metrics[b]
            if block.informed.all() and canonical(state[b], metric)[0][-1] < 1e-14:
                lifted[b] = state[b] + RESIDUAL_FLOOR * metric
        point = Likelihood(design, residuals, engine_for(design, "sparse")).at(lifted)
        if point is None:
            raise InputError("the mixed-model equations cannot be solved at these estimates")
        assert isinstance(point.evaluation, SparseEvaluation)
        self._found = point.evaluation
        self._place = self._found.equations.position[: len(design.fixed.names)]
        self.Py, self.fixed = self._found.Py, self._found.solution[self._place]

    def variances(self, contrasts: Array) -> Array:
        right = np.zeros((self._found.equations.size, contrasts.shape[1]))
        right[self._place] = contrasts
        return (right * self._found.solve(right)).sum(axis=0)


class ThroughProjections:
    """From products with P, since Xb̂ = y − VPy. A full relationship then needs no equations."""

    def __init__(self, design: Design, residuals: Array, state: State) -> None:
        point = Likelihood(design, residuals, engine_for(design, "auto")).at(state)
        if point is None:
            raise InputError("the covariances of the records are singular at these estimates")
        assert isinstance(point.evaluation, DirectEvaluation | SpectralEvaluation)
        self._found = point.evaluation
        self._products, self._fit = Products(design), least_squares_for(design)
        each = zip(design.terms.values(), self._products.pairs, strict=True)
        self._entries = [t.structure.at(t.values(state), pairs).entries for t, pairs in each]
        Py = self._found.project(residuals[:, None])
        self.Py = Py[:, 0]
        self.fixed = self._fit(residuals - self._products.times(self._entries, Py)[:, 0])[0]

    def variances(self, contrasts: Array) -> Array:
        weights = self._fit.weights(contrasts)
        spread = self._products.times(self._entries, weights)
        return (spread * (weights - self._found.project(spread))).sum(axis=0)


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
        first, residuals = least_squares
        full = any(t.relationship and t.relationship.dense_order for t in design.terms.values())
        self.found: ThroughEquations | ThroughProjections
        if full and engine_for(design, "auto").name != "sparse":
            self.found = ThroughProjections(design, residuals, state)
        else:
            self.found = ThroughEquations(design, residuals, metrics, state)
        self.estimates = design.fixed.transform @ (first + self.found.fixed)

    def fixed_effects(self) -> pd.DataFrame:
        fixed = self.design.fixed
        variances = np.empty(len(fixed.names))
        for first in range(0, len(variances), 64):
            rows = fixed.transform[first : first + 64].toarray()
            variances[first : first + 64] = self.found.variances(rows.T)
        return pd.DataFrame(
            {
                "trait": np.array(self.design.traits)[fixed.trait],
                "effect": fixed.names,
                "estimate": self.estimates,
                "se": np.sqrt(np.maximum(variances, 0.0)),
            }
        )

    def effects(self, term: BoundTerm) -> pd.DataFrame:
        """cov(u, y) Py, for everyone in the whole relationship and at the reported times."""
        design = self.design
        if term.is_residual:
            raise InputError("the residual has no levels to predict")
        times = design.report_times if term.timed else None
        sums = (term.gather @ _column(self.found.Py)).reshape((term.n_levels, term.k))
        own = sums.tocsr() @ self._cross_covariance(term, times)
        ids = term.level_ids
        if term.spec.related:
            whole = design.records.relationship(term.spec.related)
            everyone = np.zeros((len(whole), own.shape[1]))
            everyone[whole.find(ids)] = own
            ids, own = whole.ids[whole.listed], whole.multiply(everyone)[whole.listed]
            own = np.ascontiguousarray(own)
            self._add_groups(term, ids, own)
        names = [name or design.traits[0] for name in term.point_names(times)]
        return pd.concat([pd.Series(ids, name="id"), pd.DataFrame(own, columns=names)], axis=1)

    def _add_groups(self, term: BoundTerm, ids: Array, values: Array) -> None:
        """Each animal's shares times the groups' effects, where those are its own effects."""
        design = self.design
        groups, pedigree = design.records.groups, design.records.pedigree
        if design.group_shares is None or term.name != design.model.genetic:
            return
        assert groups and pedigree
        if groups.column not in term.columns:
            return
        shares = np.vstack([groups.shares(pedigree), np.zeros(len(groups.names))])
        shares = shares[pedigree.find(ids), 1:]
        found = dict(
            zip(
                zip(design.fixed.trait, design.fixed.names, strict=True),
                self.estimates,
                strict=True,
            )
        )
        own = values.reshape(len(ids), term.slots, len(term.traits), -1)
        own = own[:, term.columns.index(groups.column)]
        if columns := term.coefficients:  # only those that make up a constant
            whole = columns.exclusive and columns.classes is not None
            own = own if whole else own[..., : int(columns.names[0] == "Intercept")]
        for place, trait in enumerate(term.traits):
            effects = [found.get((trait, name), 0.0) for name in groups.effects]
            own[:, place] += (shares @ effects)[:, None]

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
