"""All bivariate REML fits, pooled by Mäntysaari's iterative summing of expanded part matrices."""

from collections import defaultdict
from functools import partial
from itertools import combinations

import numpy as np

from remlbench.estimators.fit import Fit
from remlbench.estimators.methods.auto.estimator import auto
from remlbench.estimators.protocol import Answer, Problem, Unsupported
from remlbench.estimators.scoring import attempt
from remlbench.estimators.search.trait_subsets import of_traits
from remlbench.model.design import Design
from remlbench.model.status import STATUSES

# Changes on the scale of correlations. Towards a singular matrix they fall only as 1/sums², so
# after PATIENCE sums the looser tolerance serves.
TOLERANCE, LOOSE_TOLERANCE, PATIENCE, MOST_SUMS = 1e-9, 1e-6, 1000, 50_000


def pooled(problem: Problem) -> Answer:
    """Each term's matrix is pooled on its own, every pair of traits with the same weight.

    The status is the worst among the fits, and their iterations and evaluations are added up.
    """
    design = problem.design
    _require_plain_traits(design)
    pairs = np.array(list(combinations(range(len(design.traits)), 2)))
    fits = []
    for pair in pairs:
        fit = _fit_pair(problem, pair)
        if fit.state is None or fit.status == "timeout":
            status = fit.status if fit.status in ("timeout", "unsupported") else "failed"
            return Answer(status=status, message=f"{_name(fit)}: {fit.message or fit.status}")
        fits.append(fit)
    status = max((fit.status for fit in fits), key=STATUSES.index)
    notes = [f"{status}: {', '.join(_name(fit) for fit in fits if fit.status == status)}"]
    notes = notes if status != "converged" else []

    matrices = []
    for name, term in design.terms.items():
        # A term on some traits is pooled from the pairs that have as many of them as any has.
        own = np.isin(pairs, term.traits)
        used = np.flatnonzero(own.sum(axis=1) == min(len(term.traits), 2))
        parts = np.array(
            [fits[i].problem.design.covariance(fits[i].state or [], name) for i in used]
        )
        within = np.searchsorted(term.traits, pairs[used][own[used]]).reshape(len(used), -1)
        rows = np.hstack([within + slot * len(term.traits) for slot in range(term.slots)])
        matrix, settled = sum_expanded(parts, rows)
        if not settled:
            status = max(status, "max_iterations", key=STATUSES.index)
            notes.append(f"the summing of '{name}' had not settled")
        matrices.append(np.where(term.informed, matrix, 0.0)[None])

    errors = defaultdict(list)
    for fit in fits:
        for label, error in fit.se.items():
            if ".eigenvalue" not in label and np.isfinite(error):
                errors[label].append(error)
    labeller = design.report.labeller
    return Answer(
        estimates=dict(zip(labeller.labels, labeller.values(matrices)[0].tolist(), strict=True)),
        se={label: float(np.mean(found)) for label, found in errors.items()},
        status=status,
        message="; ".join(notes),
        iterations=sum(fit.iterations or 0 for fit in fits),
        evaluations=sum(fit.evaluations or 0 for fit in fits),
    )


def sum_expanded(parts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, bool]:
    """One matrix V from estimates C_i of its blocks V[rows_i, rows_i], and whether it converged.

    Each part is expanded to full size through the current regression B_i of all rows on its own,
    and the expanded parts are averaged:

        V ← mean_i [V + B_i (C_i − V_ii) B_i′],    B_i = V[:, rows_i] V_ii⁻

    This is EM for a covariance matrix seen in parts, so V stays positive semi-definite.
    """
    variances = np.bincount(rows.ravel(), parts.diagonal(axis1=1, axis2=2).ravel())
    sd = np.sqrt(np.maximum(variances, 0.0) / np.bincount(rows.ravel()))
    unit = np.where(sd > 0, sd, 1.0)[rows]
    parts = parts / (unit[:, :, None] * unit[:, None, :])
    v = np.diag((sd > 0) * 1.0)
    for sums in range(MOST_SUMS):
        blocks = v[rows[:, :, None], rows[:, None, :]]
        b = np.linalg.pinv(blocks, 1e-12, hermitian=True) @ v[rows]
        step = (b.swapaxes(1, 2) @ (parts - blocks) @ b).mean(axis=0)
        v += 0.5 * (step + step.T)
        if np.abs(step).max() < (TOLERANCE if sums < PATIENCE else LOOSE_TOLERANCE):
            return v * np.outer(sd, sd), True
    return v * np.outer(sd, sd), False


def _require_plain_traits(design: Design) -> None:
    if len(design.traits) < 2:
        raise Unsupported("pooling bivariate fits needs two or more traits")
    for name, term in design.terms.items():
        if not term.over_traits:
            raise Unsupported(f"pooling is for matrices over traits, and '{name}' is a function")
        if term.spec.hold:
            raise Unsupported(f"pooling cannot keep the held parameters of '{name}'")


def _fit_pair(problem: Problem, pair: np.ndarray) -> Fit:
    whole = problem.design
    design = of_traits(whole, pair.tolist())
    part = Problem(design, problem.y[np.isin(whole.trait, pair)], problem.seed)
    part.engine, part.max_iterations = problem.engine, problem.max_iterations
    part.deadline = problem.deadline
    return attempt(part, lambda: partial(auto, part), "auto")


def _name(fit: Fit) -> str:
    return " with ".join(fit.problem.design.traits)
