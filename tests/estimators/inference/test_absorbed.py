"""What the records cannot determine is refused or named, and never given a standard error."""

import numpy as np
import pandas as pd
import pytest

import remlbench
from remlbench.estimators.inference.standard_errors import asymptotic_variances


def herds(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"herd": rng.integers(6, size=n), "sire": rng.integers(1, 30, size=n)})
    frame["cell"] = frame["herd"] * 3 + rng.integers(3, size=n)
    frame["x"], frame["z"] = rng.normal(size=(2, n))
    slopes, sires = rng.normal(size=6)[frame["herd"]], rng.normal(size=30)[frame["sire"]]
    return frame.assign(y=slopes * frame["x"] + sires + rng.normal(size=n))


def fitted(frame, herd, **model):
    random = {"sire": {"by": "sire"}, "herd": {"by": "herd", **herd}}
    model = {"fixed": "C(cell)", "random": random, **model}
    return remlbench.fit({"data": {"records": frame}, "model": model})


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 30_000])
def test_a_term_within_a_fixed_factor_is_unidentified(n):
    fit = fitted(herds(n), {})
    assert {"herd", "phenotypic"} <= set(fit.unidentified) and np.isnan(fit.se["herd"])
    assert fit.se["sire"] > 0 and fit.se["residual"] > 0
    assert np.isnan(asymptotic_variances(fit.problem.design, fit.state)["herd"])


def test_an_absorbed_intercept_leaves_the_slope_its_error():
    frame = herds(5000)
    fit, slope = fitted(frame, {"effects": "1 + x"}), fitted(frame, {"effects": "0 + x"})
    assert {"herd.K[1,1]", "herd.K[1,2]"} <= set(fit.unidentified)
    assert fit.se["herd.K[2,2]"] == pytest.approx(slope.se["herd.K[1,1]"], rel=0.02)


def test_a_term_may_be_absorbed_for_one_trait_alone():
    fit = fitted(herds(3000), {}, response=["y", "z"], fixed={"y": "C(cell)"})
    lost = [label for label in fit.unidentified if label.startswith("herd[")]
    assert lost == ["herd[y,y]", "herd[y,z]"] and fit.se["herd[z,z]"] > 0


def test_more_covariances_than_records_are_refused_at_once():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(60) // 4, "t": rng.random(60), "y": rng.normal(size=60)})
    data = {"records": frame, "subject": "id", "time": "t"}
    with pytest.raises(remlbench.InputError, match=r"150 covariance.*60 times.*bin the times"):
        remlbench.fit({"data": data, "model": {"residual": {"basis": "times"}}})
