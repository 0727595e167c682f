"""Small populations with their dense covariance matrix, to test moment estimators against."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from remlbench.estimators.protocol import Problem
from remlbench.model.design import Design
from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_records

OVER_TIMES = {
    "fixed": "C(time)",
    "random": {"genetic": {"pedigree": True, "basis": "times"}},
    "residual": {"basis": "times"},
}
ANIMAL = {"random": {"genetic": {"pedigree": True}}}


@dataclass
class Herd:
    """`parents` lists (sire, dam) of animals 1, 2, ... with 0 for unknown."""

    parents: list[tuple[int, int]]
    recorded: list[int]

    def pedigree(self):
        frame = pd.DataFrame(self.parents, columns=["sire", "dam"])
        return frame.assign(id=frame.index + 1)[["id", "sire", "dam"]]

    def relationships(self, inbreeding=True):
        """A by the tabular method, with a row and a column of zeros for the unknown parent."""
        a = np.zeros((len(self.parents) + 1,) * 2)
        for i, (s, d) in enumerate(self.parents, 1):
            a[i, :i] = a[:i, i] = (a[s, :i] + a[d, :i]) / 2
            inherited = (a[s, s] + a[d, d] + 2 * a[s, d]) / 4
            a[i, i] = 1 + a[s, d] / 2 if inbreeding else inherited + 1 - ((s > 0) + (d > 0)) / 4
        return a

    def frame(self, times=None, traits=("y",), seed=0):
        frame = pd.DataFrame({"id": self.recorded})
        if times is not None:
            frame = frame.merge(pd.DataFrame({"time": times}), how="cross")
        rng = np.random.default_rng(seed)
        return frame.assign(**{trait: rng.normal(size=len(frame)) for trait in traits})

    def design(self, frame, model, **data):
        data = {"records": frame, "pedigree": self.pedigree(), "subject": "id", **data}
        return design_of(data | ({"time": "time"} if "time" in frame else {}), model)


def design_of(data, model):
    file = load_model({"data": data, "model": model})
    return Design(read_records(file.data, file.model), file.model)


def problem_of(design, y=None):
    return Problem(design, design.response() if y is None else y)


def sibs(sizes, per_dam=None):
    """Unrelated sires; dams are unknown, or have so many offspring each."""
    parents, recorded = [], []
    for size in sizes:
        parents.append((0, 0))
        sire, dam = len(parents), 0
        for child in range(size):
            if per_dam and child % per_dam == 0:
                parents.append((0, 0))
                dam = len(parents)
            parents.append((sire, dam))
            recorded.append(len(parents))
    return Herd(parents, recorded)


def tangled(animals, seed):
    """Overlapping generations, inbreeding, selfing, unknown parents and recorded sires."""
    rng = np.random.default_rng(seed)
    parents = [(0, 0)] * 6
    for i in range(7, animals + 1):
        sire = rng.choice(np.arange(1, i, 5)) * (rng.random() > 0.1)
        parents.append((int(sire), int(rng.integers(1, i)) * (rng.random() > 0.2)))
    return Herd(parents, list(range(4, animals + 1)))


def root_of_covariance(herd, design, genetic, subject, row=None, by="id", inbreeding=True):
    """L with LL′ = V, for matrices over (trait, time). The last part carries any weights."""
    frame = design.records.frame
    animal = frame[by].astype(int).to_numpy()[design.row]
    point = design.trait * max(len(design.times), 1) + design.occasion
    pairs = np.ix_(point, point)
    scale = 1.0 if design.weights is None else np.outer(design.weights, design.weights) ** -0.5
    v = herd.relationships(inbreeding)[np.ix_(animal, animal)] * np.atleast_2d(genetic)[pairs]
    own = np.equal.outer(design.subject, design.subject) * np.atleast_2d(subject)[pairs]
    if row is None:
        return np.linalg.cholesky(v + own * scale)
    errors = np.equal.outer(design.row, design.row) * np.atleast_2d(row)[pairs] * scale
    return np.linalg.cholesky(v + own + errors)


def expectation(estimator, design, root):
    """E y′My = Σ l′Ml over the columns l of the root: exact for a quadratic estimator."""
    mean = design.fixed.matrix @ np.linspace(-5, 9, design.fixed.matrix.shape[1])
    answers = [estimator(problem_of(design, mean + column)).covariances for column in root.T]
    return {name: sum(answer[name] for answer in answers) for name in answers[0]}


def positive_definite(size, seed):
    factor = np.random.default_rng(seed).normal(size=(size, size + 2))
    return factor @ factor.T / size
