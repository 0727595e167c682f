"""What an estimator is: a function from a Problem, and its own options, to an Answer."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.estimators.inference.edges import Edges, off_the_floor
from remlbench.estimators.inference.standard_errors import describe
from remlbench.estimators.kit.declining import Unsupported as Unsupported
from remlbench.estimators.kit.matrices import TermMatrices
from remlbench.estimators.kit.surface import Surface
from remlbench.estimators.likelihood.engine import RESIDUAL_FLOOR
from remlbench.estimators.likelihood.scales import Scale
from remlbench.estimators.likelihood.surface import (
    LeastSquares,
    Likelihood,
    Point,
    engine_for,
    least_squares_for,
)
from remlbench.estimators.starts.choice import Start, starting_state
from remlbench.estimators.starts.moments import Moments
from remlbench.model.design import Design
from remlbench.model.errors import InputError, suggest
from remlbench.model.jet import Array
from remlbench.model.labels.to_state import exact_state
from remlbench.model.spec import Model
from remlbench.model.structures.parameters import State


class Problem:
    """One data set and the model to fit to it, as your own estimator is given them.

    Nothing here knows how the records came about, so an estimator cannot see the truth.

    Attributes:
        records: A DataFrame with a row for each subject and occasion. A missing trait is NaN.
        pedigree: A DataFrame of `id`, `sire` and `dam` with parents first, or None.
        model: The `Model` to fit.
        labels: The labels of all the model's parameters.
        y: The observed values as one vector, row by row of `records` and then trait by trait.
        observations: A DataFrame with a row for each of y. It has the `row` of `records`, the
            `trait`, the `subject`, and the `time` if there is one.
        X: The fixed effects as a sparse array of full column rank, under treatment coding.
        terms: A dict from the names of the random terms and `"residual"` to their `TermMatrices`.
        groups: If the model has genetic groups, a DataFrame of the covariates that they add to its
            fixed effects, with a row for each of `records`. Otherwise None.
        seed: A seed for `numpy.random.default_rng`, so that a random method can be repeated.
        start: The estimator's setting `start`.
        max_iterations: The estimator's setting `max_iterations`, or None.
        deadline: The value of `time.monotonic()` at which to give up, or None.
    """

    start: Start = "default"
    max_iterations: int | None = None
    deadline: float | None = None
    """The value of `time.monotonic()` at which to give up."""
    engine = "auto"

    def __init__(self, design: Design, y: Array, seed: Any = 0) -> None:
        self.design, self._y, self.seed = design, y, seed

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def labels(self) -> list[str]:
        return list(self.design.labels)

    def seconds_left(self, unlimited: float = np.inf) -> float:
        return unlimited if self.deadline is None else self.deadline - time.monotonic()

    @property
    def y(self) -> Array:
        """A copy, so that an estimator that changes it is still scored on the data."""
        return self._y.copy()

    @cached_property
    def observations(self) -> pd.DataFrame:
        design = self.design
        subjects = design.records.frame[design.records.subject].array[design.row]
        columns = {"row": design.row, "trait": np.array(design.traits)[design.trait]}
        timed = {} if design.time is None else {"time": design.time}
        return pd.DataFrame({**columns, "subject": subjects, **timed}, copy=True)

    @cached_property
    def X(self) -> sparse.csr_array:
        return self.design.cached("coded X", self.design.coded_fixed).copy()

    @cached_property
    def terms(self) -> dict[str, TermMatrices]:
        return {name: TermMatrices(self.design, name) for name in self.design.terms}

    def surface(self, scale: Scale = "covariance") -> Surface:
        """Return log L and its derivatives as functions of a vector, for your own optimiser.

        Args:
            scale: What the vector holds. With `"covariance"` it is the upper triangle of each
                term's matrix, row by row. `"cholesky"` and `"log-cholesky"` give factors instead.

        Returns:
            A `Surface`.
        """
        if self.model.hold:
            raise Unsupported("a surface cannot keep to the values of 'hold' in [model]")
        start = starting_state(self.moments, self.start, self.seed)
        return Surface(self.likelihood, scale, start, self.moments.metrics)

    @cached_property
    def records(self) -> pd.DataFrame:
        """One row for each subject and occasion, with NaN where a trait is missing."""
        design = self.design
        values = np.full((len(design.records.frame), len(design.traits)), np.nan)
        values[design.row, design.trait] = self._y
        return design.records.frame.assign(**dict(zip(design.traits, values.T, strict=True)))

    @cached_property
    def pedigree(self) -> pd.DataFrame | None:
        """id, sire and dam, with parents before their offspring."""
        pedigree = self.design.records.pedigree
        return None if pedigree is None else pedigree.to_frame()

    @property
    def groups(self) -> pd.DataFrame | None:
        shares = self.design.group_shares
        return None if shares is None else shares.copy()

    def relationship(self, term: str) -> pd.DataFrame:
        """Return the relationship matrix of a random term, among its levels that have records.

        Args:
            term: The name of a random term of the model.

        Returns:
            A DataFrame with the ids as its index and its columns.
        """
        if term not in self.model.random:
            raise InputError(
                f"there is no random term '{term}'. {suggest(term, self.model.random)}"
            )
        bound = self.design.terms[term]
        used = np.unique(bound.levels[bound.levels >= 0])
        values = bound.relationship.among(used) if bound.relationship else np.eye(len(used))
        return pd.DataFrame(values, bound.level_ids[used], bound.level_ids[used], copy=True)

    def markers(self, name: str) -> pd.DataFrame:
        """Return the dosages that a relationship is made from.

        Args:
            name: The name of a relationship, as a term's `relationship` gives it.

        Returns:
            A DataFrame with a row for each id and a column for each marker, with NaN for gaps.
        """
        named = {k: own.markers for k, own in self.design.records.named.items() if own.markers}
        if name not in named:
            raise InputError(f"no relationship '{name}' has markers. {suggest(name, named)}")
        markers = named[name]
        return pd.DataFrame(markers.dosages(), markers.ids, markers.names[markers.columns])

    @property
    def fixed_fit(self) -> LeastSquares:
        return least_squares_for(self.design)

    def prepare(self, engine: str) -> None:
        """Do what depends on the design alone, so that no fit is charged for it."""
        engine_for(self.design, engine)
        _ = self.fixed_fit

    def same_contrasts(self, other: "Problem") -> bool:
        """Whether restricted likelihoods compare: the same residuals, and the same log|X′X|."""
        if self.design.fixed.matrix.shape != other.design.fixed.matrix.shape:
            return False
        ours, theirs = np.sort(self.least_squares[1]), np.sort(other.least_squares[1])
        same = np.allclose(ours, theirs, rtol=0, atol=1e-7 * ours.std())
        return same and abs(self.fixed_fit.logdet - other.fixed_fit.logdet) < 1e-6

    @cached_property
    def least_squares(self) -> tuple[Array, Array]:
        """The coefficients and residuals of the fixed effects alone."""
        return self.fixed_fit(self._y)

    @cached_property
    def moments(self) -> Moments:
        return Moments(self.design, self._y, self.least_squares[1])

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.design, self.least_squares[1], engine_for(self.design, self.engine))

    def point(self, estimates: Mapping[str, float]) -> Point | None:
        try:
            state = exact_state(self.design.report, estimates)
            point = None if state is None else self.likelihood.at(state)
            if point is None and state is not None and self.likelihood.engine.inverts_residual:
                point = self.likelihood.at(off_the_floor(self.design, state, self.moments.metrics))
                # If V itself was singular, the floor alone now accounts for some of the records.
                return point if point and point.best_scale < RESIDUAL_FLOOR**-0.5 else None
            return point
        except InputError:  # an estimator may serve a model that is beyond the engines' limits
            return None

    def loglik(self, estimates: Mapping[str, float]) -> float:
        """Compute the restricted log likelihood.

        Args:
            estimates: A dict from parameter labels to values.

        Returns:
            The log likelihood, or NaN if the model cannot take those values.
        """
        point = self.point(estimates)
        return np.nan if point is None else point.loglik

    def standard_errors(self, estimates: Mapping[str, float]) -> dict[str, float]:
        """Compute standard errors from the average information.

        Args:
            estimates: A dict from parameter labels to values.

        Returns:
            A dict from labels to standard errors. It is empty where `loglik` is NaN.
        """
        point = self.point(estimates)
        return {} if point is None else describe(point, self.moments.metrics).se


@dataclass
class Answer:
    """An estimator may also return a dict with these keys, or just the dict of estimates."""

    estimates: dict[str, float] = field(default_factory=dict)
    se: dict[str, float] = field(default_factory=dict)
    status: str = "converged"
    message: str = ""
    iterations: int | None = None
    evaluations: int | None = None
    loglik: float | None = None
    """The estimator's own figure. A fit's log L is always ours."""
    out_of_space: bool = False
    covariances: dict[str, Array] = field(default_factory=dict)
    """Whole matrices over the traits and `times`, where they say more than the labels."""
    times: Array | None = None
    trace: list[Any] = field(default_factory=list)
    intervals: dict[str, tuple[float, float]] | None = None
    """The estimator's own, at 95%."""
    sampling_covariance: Mapping[str, Mapping[str, float]] | None = None
    """Among some labels, from which the standard errors of the others are derived."""
    seconds: float | None = None
    """The time of the fit alone, if the call also spent time on starting a program."""
    version: str = ""
    mc_error: dict[str, float] = field(default_factory=dict)
    """How much each estimate of a random method would vary with the seed alone."""
    diagnostics: dict[str, dict[str, float]] = field(default_factory=dict)
    draws: dict[str, Array] = field(default_factory=dict)
    """Of a sampler: chains × draws for each label."""


@dataclass
class PointAnswer(Answer):
    """The answer of an algorithm on our own likelihood, which the driver labels off the clock."""

    point: Point | None = None
    edges: Edges | None = None


@dataclass
class StateAnswer(Answer):
    """With a `state`, the exact likelihood is out of reach, and the answer is not scored on it."""

    state: State | None = None
    unidentified: list[str] = field(default_factory=list)


Estimator = Callable[..., Answer | Mapping[str, Any]]
