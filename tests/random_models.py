"""Small random designs that between them use every kind of structure, and draws from them."""

import numpy as np
import pandas as pd
from random_relationships import of_kind, outbred

from remlbench.estimators.likelihood.dense import DenseEngine
from remlbench.estimators.protocol import Problem
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.design import Design
from remlbench.model.records import Records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import Model
from remlbench.model.structures.process import CORRELATIONS

TIMES = np.array([1.0, 2.0, 3.0, 5.0, 8.0])
VARIANCES = [
    {"form": "polynomial", "degree": 1},
    {"form": "polynomial", "degree": 2, "of": "sd"},
    {"form": "log-polynomial", "degree": 1},
    {"form": "step", "breaks": [2.5]},
    {"form": "spline", "degree": 1, "breaks": [3]},
    {"form": "trigonometric", "degree": 1, "period": 11},
]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_pedigree(rng, size, balanced):
    """Half-sib families, or random matings with inbreeding, selfing and unknown parents."""
    if balanced:
        sires = max(size // 6, 3)
        sire = np.concatenate([np.full(sires, -1), np.arange(sires).repeat(5)])
        return Pedigree(None, sire, np.full(len(sire), -1)), np.arange(sires, len(sire))
    animal = np.arange(size)
    sire = (rng.random(size) * np.minimum(animal, size // 4)).astype(int)
    dam = (rng.random(size) * animal).astype(int)
    sire[(animal < 3) | (rng.random(size) < 0.1)] = -1
    dam[(animal < 3) | (rng.random(size) < 0.2)] = -1
    return Pedigree(None, sire, dam), np.flatnonzero(rng.random(size) < 0.85)


def random_term(rng, traits, timed, residual):
    kinds = ["plain", "diagonal"] + ["rank", "factor"] * (traits > 1)
    kinds += ["process"] * 4 + ["regression", "regression", "times", "shape"] if timed else []
    kind = pick(rng, kinds)
    if kind == "process":
        smooth = ("gau", "cauchy", "sech", "uniform", "triangular") if residual else ()
        term = {"correlation": pick(rng, [name for name in CORRELATIONS if name not in smooth])}
        if term["correlation"] in ("ad", "sad"):
            term["order"] = pick(rng, [1, 1, 2])
        if term["correlation"] not in ("cs", "ad") and rng.random() < 0.25:
            term["tau"] = 0.2
        return term | ({"variance": pick(rng, VARIANCES)} if rng.random() < 0.5 else {})
    if kind == "regression" and not residual:
        term = {
            "basis": pick(rng, ["legendre", "polynomial", "bspline"]),
            "order": pick(rng, [2, 3]),
        }
        return term | pick(rng, [{}, {}, {"rank": 1}, {"structure": "diagonal"}])
    if kind == "times" and traits == 1:
        return {"basis": "times"} | ({} if residual else pick(rng, [{}, {"rank": 2}]))
    return {
        "diagonal": {"structure": "diagonal"},
        "rank": {} if residual else {"rank": 1},
        "factor": {"structure": "factor", "rank": 1},
        "shape": {"variance": pick(rng, VARIANCES) | pick(rng, [{}, {}, {"over": "class"}])},
    }.get(kind, {})


def random_design(seed, size=20, balanced=False, columns=False, kind=None):
    """With `columns`, some terms depend on columns of the records, or act on some traits only.

    With a `kind`, the genetic term has that kind of relationship.
    """
    rng = np.random.default_rng(seed)
    pedigree, recorded = random_pedigree(rng, size, balanced)
    if kind:
        pedigree, recorded = outbred(rng, size), np.flatnonzero(rng.random(size) < 0.85)
    traits = ["a", "b", "c"][: pick(rng, [1, 1, 2, 3])]
    timed = len(traits) < 3 and rng.random() < 0.7
    times = TIMES if timed else TIMES[: pick(rng, [1, 2])]
    animal = recorded.repeat(len(times))
    ids = np.append(pedigree.ids, None)
    frame = pd.DataFrame({"id": ids[animal], "dam": ids[pedigree.dam[animal]]})
    frame["age"] = np.tile(times, len(recorded))
    frame["class"] = frame["age"] if balanced else rng.integers(1, 7, len(frame)).astype(float)
    frame["sex"] = pd.Categorical(animal % 2)
    frame["herd"] = rng.integers(0, max(size // 8, 3), len(frame)).astype(str)
    frame["w"] = rng.uniform(0.5, 2, len(frame))
    for trait in traits:
        frame[trait] = np.where(rng.random(len(frame)) < (0 if balanced else 0.15), np.nan, 0.0)
    random = {"genetic": {"pedigree": True, **random_term(rng, len(traits), timed, False)}}
    if not balanced and not timed and rng.random() < 0.4:
        random["genetic"] = {"pedigree": True, "by": ["id", "dam"]}
    residual = random_term(rng, len(traits), timed, True)
    if len(times) > 1 and not residual.keys() & {"correlation", "basis"} and rng.random() < 0.7:
        random["permanent"] = random_term(rng, len(traits), timed, False)
    if not balanced and rng.random() < 0.3:
        random["herd"] = {"by": "herd", **random_term(rng, len(traits), False, False)}
    model = {"response": traits, "random": random, "residual": residual}
    model["fixed"] = "sex * C(age)" if balanced else pick(rng, ["1", "sex + C(age)", "sex + w"])
    if not balanced and rng.random() < 0.3:
        model["weights"] = "w"
    if columns:
        depend_on_columns(rng, frame, model, balanced)
    named = {}
    if kind:
        named, name, _ = of_kind(kind, pedigree, rng)
        random["genetic"] |= {"pedigree": False, "relationship": name}
        if not balanced and rng.random() < 0.3:
            random["additive"] = {"pedigree": True}
    records = Records(frame, "id", "age" if timed else None, pedigree, named=named)
    return Design(records, Model.parse(model))


def depend_on_columns(rng, frame, model, balanced):
    traits, random = model["response"], model["random"]
    places = np.array(["North", "South", "West"])
    frame["site"] = places[frame["age"].astype(int) % 3 if balanced else np.arange(len(frame)) % 3]
    frame["x"] = frame["age"] ** 2 if balanced else rng.normal(50, 5, len(frame))
    varies = frame["age"].nunique() > 1 or not balanced
    kinds = ["traits"] * (len(traits) > 1) + ["crossed"] * (not balanced)
    kinds += ["slopes", "sites", "classes"] * varies
    for kind in rng.permutation(kinds)[:2]:
        name = pick(rng, list(random))
        whose = {k: v for k, v in random[name].items() if k in ("by", "pedigree", "traits")}
        form = pick(rng, [{}, {"structure": "diagonal"}, {"rank": 1}])
        if kind == "traits":
            kept = np.sort(rng.permutation(traits)[: rng.integers(1, len(traits))]).tolist()
            random[name] = random[name] | {"traits": kept}
        elif kind == "crossed":
            random["cell"] = {"by": "herd:sex"}
        elif kind == "slopes":
            random[name] = whose | form | {"effects": pick(rng, ["1 + x", "0 + x"])}
        elif kind == "sites":
            form = pick(rng, [form, {"structure": "factor", "rank": 1}])
            random[name] = whose | form | {"effects": pick(rng, ["0 + site", "0 + site", "site"])}
        elif rng.random() < 0.7:
            model["residual"] = {"variance": {"form": "step", "over": "site"}}
        else:
            random[name] = whose | {"variance": {"form": "step", "over": "site"}}


def variance_matrix(design, state):
    engine = DenseEngine(design)
    terms = enumerate(design.terms.values())
    return sum(engine.variance(t, term.matrix(state).ravel()) for t, term in terms)


def random_problem(seed, size=20, balanced=False, columns=False, kind=None):
    """A problem drawn from a random state of a random design, and that state."""
    design = random_design(seed, size, balanced, columns, kind)
    rng = np.random.default_rng([seed, 1])
    noise = Problem(design, rng.standard_normal(design.n) * 3.0**design.trait)
    state = starting_state(noise.moments, "random", rng)
    y = np.linalg.cholesky(variance_matrix(design, state)) @ rng.standard_normal(design.n)
    return Problem(design, y + 10), state
