"""A term of the model, bound to the records: its levels, its effects and its structure."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.observations import Observations, point_names
from remlbench.model.relationships.protocol import Precision, Relationship
from remlbench.model.spec import Term, crossed_columns
from remlbench.model.structures import matrices, values
from remlbench.model.structures.correlations import Axis
from remlbench.model.structures.parameters import State
from remlbench.model.structures.process import Process
from remlbench.model.structures.structure import Pairs, Points, Structure
from remlbench.model.structures.variances import Shape
from remlbench.model.terms.effects import EffectLayout, own_traits
from remlbench.model.terms.levels import find_levels, positions_in

MOST_EFFECTS = 500
"""Effects for each level, where they are equations or rows of an unstructured matrix."""


class BoundTerm:
    """Each level has k effects with covariance K, in one slot for each `by` column.

    Observation i takes Σ loadings[i, w] · effect[slot, effects[i, w]] from its level in each slot.
    `traits` are the positions, among the model's, of those on which the term acts.
    """

    def __init__(
        self, name: str, spec: Term, observations: Observations, previous: "BoundTerm | None"
    ) -> None:
        self.name, self.spec, self.observations = name, spec, observations
        self._previous = previous
        records = observations.records
        self.is_residual = name == "residual"
        self.columns = spec.columns(records.subject)
        self.slots = len(self.columns)
        self.within_subject = self.columns == [records.subject] and not spec.related
        self.by_row = self.is_residual and not (spec.basis or spec.correlation)
        self.over = (spec.variance.over or records.time) if spec.variance else None
        self.timed = bool(
            spec.basis or spec.correlation or (self.over and self.over == records.time)
        )
        self.is_process = bool(spec.correlation or spec.variance)
        self.over_traits = not (self.timed or self.is_process or spec.effects is not None)
        with self.named_errors():
            if observations.time is None and (spec.basis or spec.correlation):
                raise InputError("a 'basis' or 'correlation' needs the 'time' column in [data]")
            if spec.variance and not self.over:
                raise InputError("a variance function needs 'over', or the 'time' column in [data]")
            self.traits = own_traits(spec, observations.traits)
            self.layout = layout = EffectLayout(spec, observations, self.traits, self.over)
            self._find_levels()
        self.acts, self.effects, self.loadings = layout.acts, layout.effects, layout.loadings
        self.regression, self.coefficients = layout.regression, layout.coefficients
        self.columns_of_k = self.regression or self.coefficients
        """What the rows of K are coefficients of, if they are coefficients."""
        if self.is_residual and observations.weights is not None:
            self.loadings = self.loadings / np.sqrt(observations.weights)[:, None]
        self.width = len(layout.points)
        self.k = self.slots * self.width
        per_slot = len(self.traits) if self.is_process else self.width
        self.points = Points(
            (layout.points.row + per_slot * np.arange(self.slots)[:, None]).ravel(),
            np.tile(layout.points.time, self.slots),
            np.tile(layout.points.over, self.slots),
        )

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = "the residual" if self.is_residual else f"the term '{self.name}'"
            raise InputError(f"{where}: {error}") from None

    def _find_levels(self) -> None:
        observations = self.observations
        self.relationship: Relationship | None = None
        if self.by_row:
            rows, codes = np.unique(observations.row, return_inverse=True)
            self.levels, self.level_ids = codes[None], rows
        else:
            self.levels, self.level_ids = find_levels(observations, self.columns, self.layout.acts)
        if self.spec.related:
            self._relate(self.spec.related)
        self.n_levels = len(self.level_ids)

    def _relate(self, name: str) -> None:
        if self.spec.qtl:
            raise InputError("'qtl' belongs in the truth of a study; a model has only the markers")
        if self.spec.pedigree and self.observations.records.pedigree is None:
            raise InputError("it has pedigree = true, but there is no pedigree")
        for by in self.columns:
            if len(parts := crossed_columns(by, self.observations.records.frame.__contains__)) > 1:
                raise InputError(
                    f"the combinations in '{by}' are not individuals. For related effects within "
                    f'each level of a column, write by = "{parts[0]}", effects = "0 + '
                    f'C({parts[1]})" and structure = "diagonal"'
                )
        whole = self.observations.records.relationship(name)
        found = positions_in(whole, name, self.level_ids)
        keep = np.zeros(len(whole), dtype=bool)
        keep[found] = True
        self.relationship, moved = (
            (whole, np.arange(len(whole)))
            if self.name == self.observations.unpruned
            else whole.pruned(keep)
        )
        self.levels = np.append(moved[found], -1)[self.levels].astype(np.int64)
        self.level_ids = self.relationship.ids

    @cached_property
    def precision(self) -> Precision:
        if self.relationship is None:
            return Precision(sparse.eye_array(self.n_levels, format="coo"), 0.0)
        with self.named_errors():
            return self.relationship.precision()

    def point_names(self, times: Array | None) -> list[str]:
        """Such as `mother:bwt@8`, or in a term with `effects` such as `bwt:site[North]`."""
        if not self.coefficients:
            return point_names(self.columns, self.observations.traits, times, self.traits)
        points = point_names(self.columns, self.observations.traits, None, self.traits)
        return [":".join(filter(None, pair)) for pair in product(points, self.coefficients.names)]

    @cached_property
    def rows(self) -> list[str]:
        """The names of the rows of B, as labels and `hold` spell them."""
        if self.columns_of_k:
            return [str(i + 1) for i in range(self.k)]
        return self.point_names(self.observations.times if self.spec.basis else None)

    def require_few_effects(self) -> None:
        if self.k > MOST_EFFECTS:
            cure = "Use a 'basis' such as legendre or bspline, or bin the times into classes"
            with self.named_errors():
                raise InputError(
                    f"it has {self.k:,} effects for each level, and the limit is {MOST_EFFECTS}. "
                    + ("Use fewer columns in 'effects'" if self.coefficients else cure)
                )

    @cached_property
    def informed(self) -> Array:
        """Which pairs of rows of B meet in some level, or may meet through relatives."""
        size = len(self.rows)
        if self.relationship is not None or size == 1:
            return np.ones((size, size), dtype=bool)
        slot, obs = np.nonzero(self.levels >= 0)
        rows = self.points.row[self.effects[obs] + self.width * slot[:, None]]
        levels = np.broadcast_to(self.levels[slot, obs][:, None], rows.shape)
        present = self.loadings[obs] != 0 if self.coefficients else np.ones(rows.shape)
        seen = sparse.csr_array(
            (present.ravel() * 1.0, (levels.ravel(), rows.ravel())), shape=(self.n_levels, size)
        )
        return (seen.T @ seen).toarray() > 0

    @cached_property
    def fixed_at_zero(self) -> Array:
        """The covariances of an unstructured B on which no record bears."""
        whole = self.spec.structure == "unstructured" and (self.spec.rank or self.k) >= len(
            self.rows
        )
        return ~self.informed & whole

    @cached_property
    def structure(self) -> Structure:
        if not self.is_process:
            self.require_few_effects()
        with self.named_errors():
            return self._build_structure()

    def _build_structure(self) -> Structure:
        spec, observations, size = self.spec, self.observations, len(self.rows)
        shapes, process = [], None
        if self.regression and self.regression.order > len(observations.times):
            raise InputError(
                f"a basis of order {spec.order} needs as many distinct times, "
                f"and there are {len(observations.times)}; lower 'order'"
            )
        if spec.variance:
            # A residual variance must stay far enough from zero to be divided by.
            margin = 1e-6 if self.is_residual else 1e-10
            for row, label in enumerate(self.rows):
                name = f"{self.name}.variance" + (f"[{label}]" if size > 1 else "")
                x = np.unique(self.points.over[self.points.row == row])
                shapes.append(Shape(name, spec.variance, x, margin, self.layout.levels_of_over))
        if spec.correlation:
            together = len(observations.times)
            if self.within_subject:
                seen = np.unique(observations.subject * together + observations.occasion)
                together = int(np.bincount(seen // together).max())
            process = Process(
                self.name, spec, Axis(observations.times, together, spec.order or 1, spec.hold)
            )
        given = values.read_given(spec, self.rows, shapes, bool(self.informed.all()))
        if given.matrix is not None:
            given.matrix = self.from_user(given.matrix)
        held = matrices.held_elements(spec, self.rows, given.matrix)
        coefficients = values.held_coefficients(spec, shapes)
        some_held = any(own.any() for own in coefficients)
        if shapes and (some_held or not np.isnan(held).all()):
            if given.weights is None or (given.matrix is None and size > 1 and not some_held):
                raise InputError("to hold part of a variance function, give its 'coefficients'")
            for shape, weights, own in zip(shapes, given.weights, coefficients, strict=True):
                shape.hold(weights, own)
            if given.matrix is not None:
                held = np.where(np.isnan(held), np.nan, values.correlations(given.matrix))
            np.fill_diagonal(held, 1.0)
        self._given = given
        blocks = matrices.divide(self.name, spec, self.rows, held, self.informed)
        return Structure(size, blocks, shapes, process)

    @cached_property
    def to_user(self) -> Array:
        """The map from the regression coefficients that we estimate to the user's."""
        assert self.columns_of_k
        return block_diag(*[self.columns_of_k.to_user] * (self.k // self.columns_of_k.order))

    @cached_property
    def root_gram(self) -> Array:
        """U such that U K U′ has the eigenvalues of the covariance function."""
        assert self.columns_of_k
        return np.kron(np.eye(self.k // self.columns_of_k.order), self.columns_of_k.root_gram)

    def from_user(self, matrix: Array) -> Array:
        if not self.columns_of_k:
            return matrix
        return np.linalg.solve(self.to_user, np.linalg.solve(self.to_user, matrix).T)

    def given(self, fallback: State | None = None) -> State:
        """The values in the term's own table, completed from `fallback`."""
        structure = self.structure
        with self.named_errors():
            return values.assign(structure, self._given, fallback)

    @cached_property
    def place(self) -> slice:
        """Where this term's blocks lie in a state of the whole model."""
        start = self._previous.place.stop if self._previous else 0
        return slice(start, start + len(self.structure.blocks))

    def values(self, state: State) -> State:
        return state[self.place]

    @cached_property
    def all_pairs(self) -> Pairs:
        return Pairs.all(self.points)

    @property
    def own_pairs(self) -> Pairs:
        """Each effect with itself."""
        return Pairs(self.points, np.arange(self.k), np.arange(self.k))

    def matrix(self, state: State) -> Array:
        """K."""
        return self.structure.at(self.values(state), self.all_pairs).entries.reshape(self.k, self.k)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Z, with the k effects of each level adjacent."""
        slot, obs = np.nonzero(self.levels >= 0)
        first = self.levels[slot, obs] * self.k + slot * self.width
        columns = first[:, None] + self.effects[obs]
        return sparse.csr_array(
            (self.loadings[obs].ravel(), (np.repeat(obs, columns.shape[1]), columns.ravel())),
            shape=(self.observations.n, self.n_levels * self.k),
        )

    @cached_property
    def gather(self) -> sparse.csc_array:
        """Z′, kept because SciPy takes longer to transpose a small matrix than to apply it."""
        return self.incidence.T

    def direct_part(self, effects: Array) -> Array:
        """What the first `by` column adds to each observation, from levels × effects."""
        level = self.levels[0]
        return (self.loadings * effects[level[:, None], self.effects]).sum(axis=1) * (level >= 0)

    def related(self, effects: Array) -> Array:
        """A @ effects, for an array of levels by anything."""
        return effects if self.relationship is None else self.relationship.multiply(effects)
