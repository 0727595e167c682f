"""`gibbs`: sample until the chains agree and are long enough, and summarise the posterior."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from remlbench.estimators import progress
from remlbench.estimators.methods.gibbs import chains as sampling
from remlbench.estimators.methods.gibbs.chains import DROPPED, KEPT, Chains
from remlbench.estimators.methods.gibbs.layout import require_conjugate
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.runtime import clock
from remlbench.model.structures.parameters import is_semidefinite

AGREEMENT = 1.01
"""The largest R̂ of chains that agree."""
MOST_SWEEPS = 512_000
STRIDE, FEWEST = 25, 10
"""The draws between looks at the clock, and the fewest that can be diagnosed."""


def gibbs(
    problem: Problem,
    *,
    prior: Literal["flat", "inverse-wishart"] = "flat",
    degrees: PositiveFloat | None = None,
    summary: Literal["mean", "median", "mode"] = "mean",
    chains: Annotated[int, Field(ge=2)] = 4,
    effective: Annotated[int, Field(ge=10)] = 400,
) -> Answer:
    """The inverse Wishart prior of a term has `degrees` times its starting matrix as its scale."""
    design = problem.design
    require_conjugate(design)
    if prior == "flat" and degrees is not None:
        raise ValueError("'degrees' belongs to prior = \"inverse-wishart\"")
    sizes = np.array([max(b.size for b in t.structure.matrices) for t in design.terms.values()])
    belief = (sizes + 1.0 if degrees is None else np.full(len(sizes), degrees)) * (prior != "flat")
    if prior == "flat":
        _require_moments(design)
    elif (belief <= sizes - 1).any():
        raise Unsupported(
            f"an inverse Wishart prior needs more than {sizes.max() - 1} 'degrees' here"
        )
    start = starting_state(problem.moments, problem.start, problem.seed)
    if not all(value.diagonal().min() > 0 and is_semidefinite(value, -1e-9) for value in start):
        raise Unsupported("the sampler needs a start of full rank")
    # The stored draws are no more than independent, so a larger aim needs more of them.
    length = (KEPT + DROPPED) * int(np.ceil(3 * effective / (chains * KEPT)))
    sampler = Chains(problem, start, chains, belief)
    try:
        status, message = _sample(problem, sampler, length, effective)
    except sampling.Singular:
        return Answer(status="failed", message="a drawn matrix was singular to within rounding")
    answer = Answer(status=status, message=message, iterations=sampler.sweeps)
    if sampler.draws.shape[1] >= FEWEST:
        with clock.stopped():  # as labels and standard errors are for every method
            _summarise(answer, design, sampler.labelled(), summary)
    else:
        means = sampler.labelled().mean(axis=(0, 1))
        answer.estimates = dict(zip(design.labels, means.tolist(), strict=True))
    return answer


def _require_moments(design: Design) -> None:
    """Under flat priors, a variance has no posterior variance unless enough levels inform it."""
    cure = 'Use prior = "inverse-wishart"'
    for name, term in design.terms.items():
        size = max(block.size for block in term.structure.matrices)
        levels = min(term.precision.size, len(np.unique(term.levels[term.levels >= 0])))
        if levels < 2 * size + 6:
            raise Unsupported(f"'{name}' has {levels} levels, too few for a flat prior. {cure}")
    traits, counts = len(design.traits), np.bincount(design.trait)
    least = (counts - np.bincount(design.fixed.trait, minlength=traits)).min()
    if least < 4 * design.parameter_count / traits + 6:
        raise Unsupported(f"{least} degrees of freedom are too few for flat priors. {cure}")


def _sample(problem: Problem, sampler: Chains, length: int, effective: int) -> tuple[str, str]:
    """Double the chains until they will do. Only a time limit makes the outcome depend on speed."""
    limit, began = problem.max_iterations or MOST_SWEEPS, clock.now()
    allowed = problem.seconds_left()
    while True:
        status = ""
        while not status and (left := length - sampler.draws.shape[1]):
            if room := (limit - sampler.sweeps) // sampler.thin:
                sampler.extend(min(left, room, STRIDE))
                progress.note({"iteration": sampler.sweeps})
            late = clock.now() - began > allowed
            status = "timeout" if late else "" if room else "max_iterations"
        if sampler.draws.shape[1] < FEWEST:
            return status, "the chains are too short to judge"
        draws = sampler.covariances()
        size, rhat = sampling.effective_sizes(draws).min(), sampling.disagreements(draws).max()
        found = f"the least effective size is {size:.0f}, and the largest R-hat is {rhat:.3f}"
        if size >= effective and rhat <= AGREEMENT:
            return "converged", found
        if status:
            fault = "are too short" if rhat <= AGREEMENT else "disagree"
            return status, f"the chains {fault}: {found}"
        sampler.make_room()


def _summarise(answer: Answer, design: Design, draws: Array, summary: str) -> None:
    """Every label is summarised by itself, so h2 is not the ratio of the summarised variances."""
    flat = draws.reshape(-1, draws.shape[2])
    centres = flat.mean(axis=0) if summary == "mean" else np.median(flat, axis=0)
    varies = np.flatnonzero(np.ptp(flat, axis=0) > 0)
    some, names = draws[:, :, varies], [design.labels[i] for i in varies]
    if summary == "mode":
        centres[varies] = _modes(flat[:, varies])
        halves = np.array([_modes(own) for chain in some for own in np.array_split(chain, 2)])
        errors = halves.std(axis=0, ddof=1) / np.sqrt(len(halves))
    else:
        errors = sampling.errors_of(some, summary)

    def by_label(values: Array) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    answer.estimates = dict(zip(design.labels, centres.tolist(), strict=True))
    answer.se, answer.mc_error = by_label(flat[:, varies].std(axis=0, ddof=1)), by_label(errors)
    ends = np.quantile(flat[:, varies], [0.025, 0.975], axis=0).T.tolist()
    answer.intervals = {name: (low, high) for name, (low, high) in zip(names, ends, strict=True)}
    answer.diagnostics = {
        "effective_size": by_label(sampling.effective_sizes(some)),
        "r_hat": by_label(sampling.disagreements(some)),
    }
    answer.draws = dict(zip(names, some.transpose(2, 0, 1), strict=True))


def _modes(draws: Array) -> Array:
    """Of a kernel estimate of each column's density, reflected at its ends, which may be edges."""
    found = []
    for x in draws.T:
        low, quartile, upper, far = np.quantile(x, [0, 0.25, 0.75, 0.99])
        width = 0.8 * (upper - quartile) * len(x) ** (-1 / 7) or 1.0
        grid, mirrored = (
            np.linspace(low, far, 200),
            np.concatenate([x, 2 * low - x, 2 * x.max() - x]),
        )
        found.append(grid[np.exp(-(((grid[:, None] - mirrored) / width) ** 2) / 2).sum(1).argmax()])
    return np.array(found)
