"""The default start, and the scale of every parameter, from least-squares residuals."""

from functools import cached_property
from typing import Any

import numpy as np

from remlbench.estimators.starts.coefficients import (
    column_products,
    fitted_alone,
    unit_coefficients,
)
from remlbench.estimators.starts.correlation_functions import CorrelationStarts
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import MatrixBlock, State, canonical
from remlbench.model.structures.values import correlations
from remlbench.model.structures.variances import Shape
from remlbench.model.terms.bound import BoundTerm

SUBJECT_SHARE, GROUP_SHARE, MOST_SHARED = 0.3, 0.15, 0.7
"""Of the phenotypic variance: a subject's own effect, a group's, and all random terms together."""
MOST_FITTED = 0.95
"""The last of those, where some shares come from a fit and not from convention."""


class Moments:
    """What least-squares residuals say about the phenotypic covariances.

    Starts and metrics made from them follow any change of units or of the order of traits.
    """

    def __init__(self, design: Design, y: Array, residuals: Array) -> None:
        self.design = design
        self.residuals = residuals * np.sqrt(design.n / max(design.freedom, 1))
        counts = np.bincount(design.trait)
        self.variances = np.bincount(design.trait, self.residuals**2) / counts
        flat = ~(self.variances > 1e-28 * np.bincount(design.trait, y * y) / counts)
        if flat.any():
            trait = design.traits[flat.argmax()]
            raise InputError(f"the fixed effects account for all the variation in '{trait}'")

    def _covariance(self, unit: Array, column: Array, variances: Array, used: Any = ...) -> Array:
        """Between columns, from the units that have both, made safely positive definite."""
        shape = unit.max() + 1, len(variances)
        cell = (unit * shape[1] + column)[used]
        counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        sums = np.bincount(cell, self.residuals[used], counts.size).reshape(shape)
        table = sums / np.maximum(counts, 1)
        seen = np.minimum(counts, 1.0)
        pairs = seen.T @ seen
        matrix = table.T @ table / np.maximum(pairs, 1)
        known = (matrix.diagonal() > 1e-9 * variances) & (pairs.diagonal() > 2)
        sd = np.sqrt(np.where(known, matrix.diagonal(), variances))
        matrix = correlations(matrix)
        least = np.linalg.eigvalsh(matrix)[0]
        if least < (1e-8 if seen.all() else 0.02):
            matrix = (matrix + (0.05 - least) * np.eye(len(sd))) / (1.05 - least)
        return matrix * np.outer(sd, sd)

    @cached_property
    def _traits(self) -> Array:
        if len(self.variances) == 1:
            return self.variances[:, None]
        return self._covariance(self.design.row, self.design.trait, self.variances)

    def _shape(self, term: BoundTerm, row: int, shape: Shape) -> tuple[float, Array]:
        trait = term.traits[row % len(term.traits)]
        flat = float(self.variances[trait]), np.zeros(shape.count)
        mine = self.design.trait == trait
        x = term.points.over[term.effects[mine, 0]]
        breaks = shape.x[:: max(len(shape.x) // max(40, 4 * shape.size), 1)]
        _, group, counts = np.unique(np.searchsorted(breaks, x, "right"), False, True, True)
        squares = np.bincount(group, self.residuals[mine] ** 2)
        # A few imaginary records at the overall variance steady the smallest classes.
        weights = shape.fitted(
            np.bincount(group, x) / counts, (squares + flat[0] / 2) / (counts + 0.5)
        )
        if weights is None or not shape.normalised:
            return flat
        size, z = shape.split(weights)
        while len(shape.limits) and shape.slack(z).min() < 0.02:
            z = z * 0.8
        return size, z

    @cached_property
    def _terms(self) -> list[tuple[BoundTerm, Array, State]]:
        """For each term, the B that would explain all the variance, and its shapes."""
        design, found = self.design, []
        for term in design.terms.values():
            shapes = [self._shape(term, *pair) for pair in enumerate(term.structure.shapes)]
            whole = self._traits[np.ix_(term.traits, term.traits)]
            if term.columns_of_k:
                whole = np.kron(whole, unit_coefficients(term))
            elif term.spec.basis:
                variances = self.variances[term.traits].repeat(len(design.times))
                whole = self._covariance(design.subject, term.effects[:, 0], variances, term.acts)
            if term.slots > 1:
                whole = np.kron(np.eye(term.slots), whole)
            if shapes:
                sd = np.sqrt([size for size, _ in shapes])
                whole = correlations(whole) * np.outer(sd, sd)
                whole = whole if term.structure.shapes[0].normalised else correlations(whole)
            if term.is_residual and design.weights is not None and not shapes:
                whole = whole / np.mean(1 / design.weights)
            found.append((term, whole, [z for _, z in shapes]))
        return found

    @cached_property
    def metrics(self) -> list[Any]:
        """For each matrix block, the phenotypic matrix against which its size is judged."""
        return [
            whole[block.index[:, None], block.index] if isinstance(block, MatrixBlock) else None
            for term, whole, _ in self._terms
            for block in term.structure.blocks
        ]

    def _leading(self, term: BoundTerm, whole: Array, rank: int) -> Array:
        """The `rank` components of `whole` along which relatives resemble each other most."""
        metric, signal = np.diag(whole.diagonal()), whole
        if not (term.is_residual or term.is_process):
            sums = (term.gather @ self.residuals).reshape(-1, term.k)
            if term.columns_of_k:
                gram = column_products(term)
                sums = sums @ np.kron(np.eye(term.k // len(gram)), np.linalg.pinv(gram))
            own = term.within_subject and not term.columns_of_k
            metric, signal = metric if own else whole, sums.T @ term.related(sums)
        values, vectors = canonical(signal, metric)
        sizes = np.ones(rank) if metric is whole else values[:rank] / values.mean()
        # Equal components would leave their directions undefined.
        factor = vectors[:, :rank] * np.sqrt(sizes * np.linspace(1.0, 0.8, rank))
        return factor @ factor.T

    def _shares(self) -> list[float]:
        """Of the phenotypic variance, for each term. Correlations between records that share a
        level give them where they can, and conventional values where they cannot."""
        design = self.design
        random = list(design.terms.values())[:-1]
        own = np.array([term.columns[0] == design.records.subject for term in random], dtype=bool)
        shares = np.where(own, SUBJECT_SHARE, GROUP_SHARE)
        groups = (
            np.array([t.relationship is None and t.slots == 1 for t in random], dtype=bool) & ~own
        )
        plain = not any(term.timed or term.slots > 1 for term in design.terms.values())
        if plain and (groups.any() or (own.any() and design.row[-1] > design.subject[-1])):
            scores = self.residuals / np.sqrt(self.variances[design.trait])

            def products(level: Array) -> Array:
                """The sum of products over pairs of one trait within levels, and their number."""
                cell = (level * len(self.variances) + design.trait)[level >= 0]
                return np.array(
                    [(np.bincount(cell, w) ** 2).sum() for w in (scores[level >= 0], None)]
                )

            within = products(design.subject)
            for i in np.flatnonzero(groups):
                levels = random[i].levels[0]
                both = np.unique(levels * design.n + design.subject, return_inverse=True)[1]
                total, pairs = products(levels) - products(np.where(levels >= 0, both, -1))
                shares[i] = np.clip((total + 5 * GROUP_SHARE) / (pairs + 5), 0.02, 0.6)
            total, pairs = within - (scores @ scores, design.n)
            if pairs > 20 and own.any():
                shares[own] = np.clip(total / pairs - shares[~own].sum(), 0.05, 0.9) / own.sum()
        fitted = [term.name in self._fitted for term in random]
        shares[fitted] = [
            self._fitted[term.name][0] for term in random if term.name in self._fitted
        ]
        total = sum(share * term.slots for share, term in zip(shares, random, strict=True))
        most = MOST_FITTED if any(fitted) else MOST_SHARED
        shrink = most / max(total, most)
        return [*(shares * shrink), 1 - total * shrink]

    @cached_property
    def _fitted(self) -> dict[str, tuple[float, Array]]:
        """For terms with `effects`, a share of the phenotypic variance, and K over that share."""
        found = {}
        for term, whole, _ in self._terms:
            if term.coefficients and term.relationship is None and term.slots == 1:
                K = fitted_alone(term, self.residuals, self.variances, GROUP_SHARE * whole)
                if K is not None:
                    share = float(canonical(K, whole)[0].mean())
                    found[term.name] = share, K / share
        return found

    @cached_property
    def default(self) -> State:
        shares = self._shares()
        state = []
        curves = CorrelationStarts(self.design, self.residuals, self.variances)
        for (term, whole, shapes), share in zip(self._terms, shares, strict=True):
            structure = term.structure
            share /= 2 if term.spec.structure == "factor" else 1
            for block in structure.matrices:
                value = whole[block.index[:, None], block.index]
                if block.rank < block.size:
                    value = self._leading(term, whole, block.rank)
                elif term.name in self._fitted:
                    value = self._fitted[term.name][1][block.index[:, None], block.index]
                elif not value.all():
                    # Eigenvectors that are zero for some traits leave eq. 12 of `pc` singular.
                    value = 0.9 * value + 0.1 * np.sqrt(
                        np.outer(value.diagonal(), value.diagonal())
                    )
                state.append(share * value)
            state += shapes
            if structure.process:
                state.append(curves.start(term, share))
        return state
