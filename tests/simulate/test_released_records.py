"""A study and a seed give the records that they gave when released. Users' baselines rest on it.

released-records.json is what this file printed when it was run on the released commit, cd1fe17.
Add to it for new designs, and never write it again.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import remlbench

ANIMAL = {
    "random": {"genetic": {"pedigree": True, "covariance": 0.4}},
    "residual": {"covariance": 0.6},
}
TWO_TRAITS = {
    "random": {"genetic": {"pedigree": True, "covariance": [[0.4, 0.2], [0.2, 0.9]]}},
    "residual": {"covariance": [[0.6, -0.1], [-0.1, 2.0]]},
}
PROCESS = {
    "random": {
        "genetic": {
            "pedigree": True,
            "basis": "legendre",
            "order": 2,
            "covariance": [[1, 0.2], [0.2, 0.3]],
        },
        "permanent": {"correlation": "exp", "theta": 0.3, "variance": {"coefficients": [1, 0.1]}},
    },
    "residual": {"covariance": 0.5},
}
MATERNAL = {
    "mean": 10,
    "fixed": {"herd": {"sd": 2}, "age": {"coefficients": [0.5]}},
    "random": {
        "genetic": {
            "by": ["id", "dam"],
            "pedigree": True,
            "covariance": [[0.3, -0.1], [-0.1, 0.2]],
        },
        "common": {"by": "dam", "covariance": 0.1},
    },
    "residual": {"covariance": 0.5},
}
RANK_1 = TWO_TRAITS | {"random": {"genetic": {"pedigree": True, "covariance": [[1, 2], [2, 4]]}}}
HALF = {"kind": "half-sib", "sires": 8, "progeny": 5}
UNEQUAL = HALF | {"progeny": {"min": 2, "max": 9}}
HERD = {"kind": "random-mating", "generations": 3, "size": 30, "sires": 4, "dams": 10}
LINES = {"kind": "lines", "lines": 6, "progeny": 3, "generations": 3}
TWO, TIMES = {"traits": ["a", "b"]}, {"times": [1, 2, 4, 8]}
COLUMNS = {"herd": {"levels": 3}, "age": {"mean": 5, "sd": 1}}
ROWS = [(f"a{i}", f"s{i % 5}", f"d{i % 11}") for i in range(40)]
FRAME = pd.DataFrame(ROWS, columns=["id", "sire", "dam"])


def simulated(pedigree, truth=ANIMAL, **design):
    return {"design": {"pedigree": pedigree, **design}, "truth": truth}


STUDIES = {
    "unrelated": simulated({"kind": "unrelated", "size": 20}, {"residual": {"covariance": 2}}),
    "half sibs": simulated(HALF),
    "unequal, redrawn": simulated(UNEQUAL, redraw=True),
    "sizes by mean and sd": simulated(HALF | {"progeny": {"mean": 6, "sd": 4}}),
    "full sibs": simulated({"kind": "full-sib", "sires": 5, "dams": 2, "progeny": 3}),
    "selfed lines": simulated(LINES),
    "sib-mated lines": simulated(LINES | {"mating": "sib"}),
    "clones": simulated(HALF, clones=2),
    "overlapping generations": simulated(HERD | {"overlap": 2, "record_founders": True}),
    "nested mating": simulated(HERD | {"mating": "nested"}),
    "selection": simulated(HERD | {"selection": {"keep": "high"}}),
    "maternal and fixed effects": simulated(HERD, MATERNAL, columns=COLUMNS),
    "wrong and unknown parents": simulated(HERD, wrong_parents=0.2, unknown_parents=0.1),
    "two traits with gaps": simulated(UNEQUAL, TWO_TRAITS, **TWO, missing=0.2),
    "sex-limited": simulated(HALF, TWO_TRAITS, **TWO, sex_limited={"female": ["a"], "male": ["b"]}),
    "reduced rank": simulated(HALF, RANK_1, **TWO),
    "process": simulated(HALF, PROCESS, **TIMES),
    "dropout": simulated(HALF, PROCESS, **TIMES, dropout=0.2),
    "culling": simulated(HALF, PROCESS, **TIMES, culling={"rate": 0.3}),
    "jittered times": simulated(HALF, PROCESS, **TIMES, jitter=0.3, records=2, sampling="random"),
    "t residuals": simulated(HALF, residuals={"distribution": "t", "df": 5}),
    "skewed residuals": simulated(HALF, residuals={"distribution": "gamma", "skewness": 1}),
    "a grid": simulated(HALF) | {"grid": {"design.pedigree.sires": [9, 4]}},
    "own pedigree": {
        "data": {"records": FRAME, "pedigree": FRAME, "subject": "id"},
        "truth": ANIMAL,
    },
}
ADDED_SINCE = {"full sibs": ["litter"]}
"""Columns that a design has gained. The others must not change."""


def declines(problem):
    raise remlbench.Unsupported("only the records are wanted")


def fingerprint(name):
    """Text exactly, and numbers by sums that any one of them would move."""
    table = STUDIES[name] | {"seed": 7, "estimators": {"none": {"method": declines}}}
    problem = remlbench.replay(table, replicate=3, estimator="none").problem
    texts, sums = [str(problem.seed)], {}
    records = problem.records.drop(columns=ADDED_SINCE.get(name, []))
    for frame in (records, problem.pedigree):
        for column in [] if frame is None else sorted(frame):
            values = frame[column]
            if values.dtype.kind == "f":
                filled = values.fillna(-9).to_numpy()
                sums[column] = [float(filled @ np.sin(np.arange(len(filled)) + k)) for k in (1, 2)]
            else:
                texts += [column, *("" if pd.isna(value) else str(value) for value in values)]
    return {"text": hashlib.sha256("|".join(texts).encode()).hexdigest()[:16], "sums": sums}


@pytest.mark.parametrize("name", STUDIES)
def test_a_seed_gives_the_released_records(name):
    released = json.loads(Path(__file__).with_name("released-records.json").read_text())[name]
    found = fingerprint(name)
    assert found["text"] == released["text"]
    for column, sums in released["sums"].items():
        assert found["sums"][column] == pytest.approx(sums, rel=0, abs=1e-6), column


if __name__ == "__main__":
    print("{", ",\n".join(f'"{k}": {json.dumps(fingerprint(k))}' for k in STUDIES), "}", sep="\n")
