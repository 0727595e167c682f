"""Records drawn from a fit's estimates, and fitted again: the parametric bootstrap."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from remlbench.estimators.driver import estimate
from remlbench.estimators.fit import Fit
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.model.status import CONVERGED
from remlbench.simulate.sampler import sampler
from remlbench.simulate.spec import Residuals


class Refit(NamedTuple):
    converged: bool
    loglik: float
    estimates: dict[str, float]


class Resampler(Protocol):
    replicates: int
    """How many to make, unless the caller says."""
    enough: float
    """A test may stop once this many simulated statistics have reached the observed one."""

    def __call__(self, truth: Fit, like: Sequence[Fit], count: int) -> Iterator[list[Refit]]:
        """For each replicate, a fit with the model and the settings of each of `like`."""


class InProcess:
    """For a fit inside a study, whose worker has one core and many more fits to make."""

    replicates, enough = 199, 10.0

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def __call__(self, truth: Fit, like: Sequence[Fit], count: int) -> Iterator[list[Refit]]:
        design, rng = truth.problem.design, np.random.default_rng([self.seed, 1])
        draws = [sampler(term, truth.state or [], Residuals()) for term in design.terms.values()]
        for number in range(count):
            y = np.sum([draw(rng) for draw in draws], axis=0)
            problems = [Problem(fit.problem.design, y, [self.seed, number]) for fit in like]
            fits = map(estimate, problems, (fit.settings or Settings() for fit in like))
            yield [Refit(fit.status in CONVERGED, fit.loglik, fit.estimates) for fit in fits]
