"""Fixed effects and predicted random effects at the estimated covariances."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.estimators.inference.solutions import ThroughEquations, ThroughProjections
from remlbench.estimators.likelihood.surface import engine_for
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.views import TermView
from remlbench.model.structures.parameters import State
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
        first, residuals = least_squares
        self.equations_of = lambda own, engine: ThroughEquations(
            own, residuals, metrics, state, engine
        )
        full = any(t.relationship and t.relationship.dense_order for t in design.terms.values())
        self.found: ThroughEquations | ThroughProjections
        if full and engine_for(design, "auto").name != "sparse":
            self.found = ThroughProjections(design, residuals, state)
        else:
            self.found = self.equations_of(design, "sparse")
        self.estimates = design.fixed.transform @ (first + self.found.fixed)

    def fixed_effects(self) -> pd.DataFrame:
        fixed = self.design.fixed
        variances = np.empty(len(fixed.names))
        for first in range(0, len(variances), 64):
            rows = fixed.transform[first : first + 64].toarray()
            variances[first : first + 64] = self.found.covariances(rows.T).diagonal()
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
        ids, own = self._covariances_with(term, self.found.Py)
        for columns, shares, picks in self._groups(term, ids):
            own[:, columns] += (shares @ (picks @ self.estimates))[:, None]
        names = [name or design.traits[0] for name in term.point_names(times)]
        return pd.concat([pd.Series(ids, name="id"), pd.DataFrame(own, columns=names)], axis=1)

    def _covariances_with(self, term: BoundTerm, weights: Array) -> tuple[Array, Array]:
        """Everyone's id, and the covariances of their values with a weighted sum of the records."""
        design = self.design
        sums = (term.gather @ _column(weights)).reshape((term.n_levels, term.k))
        own = sums.tocsr() @ self.cross_covariance(
            term, design.report_times if term.timed else None
        )
        if not term.spec.related:
            return term.level_ids, own
        whole = design.records.relationship(term.spec.related)
        everyone = np.zeros((len(whole), own.shape[1]))
        everyone[whole.find(term.level_ids)] = own
        return whole.ids[whole.listed], whole.multiply(everyone)[whole.listed]

    def _groups(self, term: BoundTerm, ids: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each trait whose values include the groups: those columns, each animal's shares, and
        the rows that pick the groups' effects out of the fixed ones."""
        design = self.design
        groups, pedigree = design.records.groups, design.records.pedigree
        if design.group_shares is None or term.name != design.model.genetic:
            return
        assert groups and pedigree
        if groups.column not in term.columns:
            return
        shares = np.vstack([groups.shares(pedigree), np.zeros(len(groups.names))])
        shares = shares[pedigree.find(ids), 1:]
        count = len(term.point_names(design.report_times if term.timed else None))
        own = np.arange(count).reshape(term.slots, len(term.traits), -1)
        own = own[term.columns.index(groups.column)]
        if columns := term.coefficients:  # only those that make up a constant
            whole = columns.exclusive and columns.classes is not None
            own = own if whole else own[..., : int(columns.names[0] == "Intercept")]
        for place, trait in enumerate(term.traits):
            picks = np.equal.outer(groups.effects, design.fixed.names) & (
                design.fixed.trait == trait
            )
            yield own[place], shares, picks * 1.0

    def error_from_groups(self, term: BoundTerm) -> Array:
        """What estimating the groups' effects adds to the variance of each prediction's error."""
        ids, added = self._covariances_with(term, 0 * self.found.Py)
        for columns, shares, picks in self._groups(term, ids):
            contrasts = (picks @ self.design.fixed.transform).T
            added[:, columns] += (shares @ self.found.covariances(contrasts) * shares).sum(1)[
                :, None
            ]
            for share, weights in zip(shares.T, self.found.weights(contrasts).T, strict=True):
                added[:, columns] -= (
                    2 * share[:, None] * self._covariances_with(term, weights)[1][:, columns]
                )
        return added

    def expressed(self, term: BoundTerm) -> Array:
        """The predicted direct effect that each observation expresses, with any groups'."""
        design = self.design
        sums = (term.gather @ self.found.Py).reshape(term.n_levels, term.k)
        values = term.direct_part(term.related(sums) @ term.matrix(self.state))
        of_groups = np.isin(
            design.fixed.names, list(design.group_shares if design.group_shares is not None else [])
        )
        for k in np.flatnonzero(of_groups):
            shares = design.group_shares[design.fixed.names[k]].to_numpy()[design.row]  # type: ignore[index]
            values += self.estimates[k] * shares * (design.trait == design.fixed.trait[k])
        return values

    def cross_covariance(self, term: BoundTerm, times: Array | None) -> Array:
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
