"""The records as a table of subjects by points, a point being one trait at one time or bin."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from remlbench.estimators.methods.variogram.correction import Correction
from remlbench.estimators.methods.variogram.families import find_families
from remlbench.estimators.methods.variogram.nest import NOTHING, Nest, leave_one_out, ratio
from remlbench.estimators.methods.variogram.times import Bins, bin_times
from remlbench.estimators.protocol import Unsupported
from remlbench.model.design import Design

MOST_POINTS = 1000
# Families are merged into at most so many jackknife groups; the fewer, the more points there are.
MOST_GROUPS, FEWEST_GROUPS, JACKKNIFE_ELEMENTS = 200, 20, 200_000


class Components(NamedTuple):
    """Arrays (1 + jackknife groups, K, K): the estimate, then the same without each group.

    `row` is the part of the environment that differs between the rows of a subject at one point.
    Where no subject has two such rows it is zero or None, and `subject` is the whole environment.
    """

    family: np.ndarray | None
    subject: np.ndarray
    row: np.ndarray | None


class Found(NamedTuple):
    """What a form makes of a response. The sums of products are totals, (K, K).

    `gain` is a factor that the form's `respond` leaves out.
    """

    components: Components
    between: np.ndarray
    within: np.ndarray
    gain: float = 1.0


class Layout:
    """All that depends on the design alone. Points are trait-major."""

    def __init__(self, design: Design, bins: Bins) -> None:
        self.design = design
        self.families = families = find_families(design)
        self.times, occasion = bin_times(design, bins)
        self.points = k = len(design.traits) * len(self.times)
        if k > MOST_POINTS:
            raise Unsupported(
                f"{k:,} combinations of trait and time are more than the {MOST_POINTS:,} that the "
                "variogram takes; give fewer 'bins'"
            )
        self.point = design.trait * len(self.times) + occasion
        self.correction = Correction(design.fixed.matrix, self.point, k)
        self.scale = np.ones(design.n) if design.weights is None else design.weights**-0.5
        self.weighted = bool((self.scale != 1.0).any())

        used = np.flatnonzero(families.family[design.subject] >= 0)
        members = np.unique(design.subject[used])
        self.members = members = members[np.argsort(families.family[members], kind="stable")]
        self.animal = families.animal[members]
        family = np.unique(families.family[members], return_inverse=True)[1]
        self.n_families = int(family[-1]) + 1
        self.most_groups = groups = min(max(JACKKNIFE_ELEMENTS // k**2, FEWEST_GROUPS), MOST_GROUPS)
        position = np.empty(len(families.family), dtype=np.int64)
        position[members] = np.arange(len(members))
        member = position[design.subject[used]]

        self._cells, counts = self._averages(used, member, len(members))
        self.subjects = Nest((counts > 0) * 1.0, family, np.arange(self.n_families) % groups)
        self.rows: Nest | None = None
        #: Pairs of points at which some subject has several rows.
        self.repeated = np.zeros((k, k), dtype=bool)
        if counts.max() > 1:
            rows = int(design.row.max()) + 1
            keys, row = np.unique(member * rows + design.row[used], return_inverse=True)
            self._spread = sparse.csr_array(self._cells.T > 0).astype(float)
            self._used = self._spread.sum(axis=1)[:, None]
            self._rows, counts = self._averages(used, row, len(keys))
            self.rows = Nest(counts * 1.0, keys // rows, self.subjects.group[family])
            self.repeated = self.rows.freedom.sum(axis=0) > NOTHING

    def cells(self, values: np.ndarray) -> np.ndarray:
        """(observations, columns) as (subjects, columns, K): means, and zero in the gaps."""
        return (self._cells @ values).reshape(-1, self.points, values.shape[1]).swapaxes(1, 2)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return (self._rows @ values).reshape(-1, self.points, values.shape[1]).swapaxes(1, 2)

    def deviations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the families from the mean, and of the subjects from their families."""
        cells, nest = self.cells(values), self.subjects
        means = nest.means(cells)
        overall = cells.sum(axis=0) / np.maximum(nest.sizes.sum(axis=0), 1.0)
        of_families = (means - overall) * (nest.sizes > 0)[:, None]
        return of_families, (cells - means[nest.cluster]) * nest.seen[:, None]

    def off_cells(self, values: np.ndarray) -> np.ndarray:
        """Each observation less its subject's mean at that point; zero outside the families."""
        return self._used * values - self._spread @ (self._cells @ values)

    def repeat_products(self, residuals: np.ndarray) -> np.ndarray:
        """The sums of products of rows within subjects, by jackknife group."""
        assert self.rows is not None
        d = self.by_row(self.off_cells(residuals[:, None]))[:, 0]
        return self.rows.products(d, d)

    @cached_property
    def family_weights(self) -> np.ndarray:
        """Σ √(n_sa n_sb), by jackknife group."""
        roots = np.sqrt(self.subjects.sizes)
        return self.subjects.cluster_products(roots, roots)

    @cached_property
    def overlap(self) -> np.ndarray:
        """Σ n_sab/√(n_sa n_sb), by jackknife group."""
        x = self.subjects.seen * np.sqrt(self.subjects.per_size)[self.subjects.cluster]
        return self.subjects.products(x, x)

    @property
    def in_cell(self) -> np.ndarray:
        """Each observation's weight in its subject's mean at its point."""
        return self._cells.sum(axis=0)

    @cached_property
    def row_share(self) -> np.ndarray:
        """How much of R is left in the covariance of a subject's means, on average."""
        assert self.rows is not None
        x = self.rows.seen * self.rows.per_size[self.rows.cluster]
        return ratio(leave_one_out(self.rows.products(x, x)), leave_one_out(self.subjects.pairs))

    @cached_property
    def blurred(self) -> np.ndarray:
        """Pairs whose means hold an unknown part of R, as when only one trait is repeated."""
        if self.rows is None:
            return np.zeros_like(self.repeated)
        share = self.row_share[0]
        return ~self.repeated & (share > NOTHING) & ((share < 1 - NOTHING) | self.weighted)

    def _averages(
        self, used: np.ndarray, unit: np.ndarray, units: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        cell = unit * self.points + self.point[used]
        counts = np.bincount(cell, minlength=units * self.points)
        matrix = sparse.csr_array((1.0 / counts[cell], (cell, used)), (len(counts), self.design.n))
        return matrix, counts.reshape(units, self.points)
