"""Shuffling, relabelling and rescaling leave a fit unchanged."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remlbench

pytestmark = pytest.mark.filterwarnings("error")

GENETIC = {"pedigree": True}
MODELS = {
    "repeatability": {
        "response": "y",
        "fixed": "C(herd) + x + I(x^2)",
        "weights": "w",
        "random": {"genetic": GENETIC, "permanent": {}},
    },
    "two traits with gaps": {
        "response": ["y", "z"],
        "fixed": {"y": "sex * x", "z": "C(herd)"},
        "random": {"genetic": GENETIC},
    },
    "process": {
        "response": "y",
        "fixed": "C(age) + x",
        "random": {"genetic": GENETIC},
        "residual": {"correlation": "exp", "variance": {"form": "log-polynomial", "degree": 1}},
    },
    "families": {"response": ["y", "v"], "random": {"sire": {"by": "sire"}}},
}
seeds = st.integers(0, 2**32)
each_model = pytest.mark.parametrize("name", MODELS)
few = settings(max_examples=6)


@functools.cache
def population():
    """Three generations of 60; the last two have three records each."""
    rng = np.random.default_rng(2024)
    ids = np.arange(1, 181)
    base = np.where(ids > 60, (ids - 1) // 60 * 60 - 60, np.nan)
    sire, dam = base + 1 + ids % 10, base + rng.integers(11, 61, 180)
    value = rng.normal(size=(181, 3))
    for i in ids[60:]:
        value[i] = value[i] * 0.7 + (value[int(sire[i - 1])] + value[int(dam[i - 1])]) / 2
    animal = np.repeat(ids[60:], 3)
    traits = value[animal] + rng.normal(0, 0.7, (181, 3))[animal] + rng.normal(size=(360, 3))
    records = pd.DataFrame(traits, columns=["y", "z", "v"]).assign(
        id=animal,
        sire=sire[animal - 1],
        age=np.tile([1, 2, 4], 120),
        herd=rng.integers(1, 7, 181)[animal],
        sex=rng.choice(["f", "m"], 181)[animal],
        x=rng.normal(size=360),
        w=rng.uniform(0.5, 2, 360),
        z=lambda f: f["z"].mask(rng.random(360) < 0.2),
    )
    return records, pd.DataFrame({"id": ids, "sire": sire, "dam": dam})


def fit(name, records, pedigree, estimator="auto"):
    data = {"records": records, "pedigree": pedigree, "subject": "id", "time": "age"}
    result = remlbench.fit({"data": data, "model": MODELS[name]}, estimator)
    assert result.status == "converged", result.message
    return result


@functools.cache
def clean(name, estimator="auto"):
    return fit(name, *population(), estimator)


def assert_unchanged(found, expected, shift=0.0, units=lambda label: 1.0):
    """Estimates must agree to a thousandth of their standard error."""
    assert found.loglik - shift == pytest.approx(expected.loglik, abs=1e-5)
    assert list(found.estimates) == list(expected.estimates)
    for label, se in expected.se.items():
        if (unit := units(label)) is not None:
            wanted = pytest.approx(expected.estimates[label], abs=1e-3 * se)
            assert found.estimates[label] / unit == wanted, label
            assert found.se[label] / unit == pytest.approx(se, rel=1e-3), label


@each_model
@few
@given(seeds)
def test_shuffling_rows_and_columns(name, seed):
    rng = np.random.default_rng(seed)
    tables = [t.sample(frac=1, random_state=rng) for t in population()]
    tables = [t.sample(frac=1, random_state=rng, axis=1) for t in tables]
    assert_unchanged(fit(name, *tables), clean(name))


@each_model
@few
@given(seeds, st.sampled_from(["{}", "{:07}", "cow {}", "9000000000000{:05}", "é{:x}"]))
def test_relabelling_animals_and_levels(name, seed, form):
    rng = np.random.default_rng(seed)
    labels = {old: form.format(new) for old, new in enumerate(rng.permutation(9999)[:181] + 1)}
    records, pedigree = (table.copy() for table in population())
    for table, columns in ((records, ["id", "sire", "herd"]), (pedigree, ["id", "sire", "dam"])):
        table[columns] = table[columns].map(labels.get)
    records["sex"] = records["sex"].map({"f": "heifer", "m": "bull"})
    assert_unchanged(fit(name, records, pedigree), clean(name))


powers = st.sampled_from([-6.0, 9.0]) | st.floats(-6, 9)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("estimator", ["auto", "ai"])
@few
@given(powers, powers, st.sampled_from([0, 1e6, -1e6]))
def test_rescaling_and_shifting_traits(name, estimator, first, second, mean):
    """y → c(y + m) multiplies covariances by c², and adds −(n − p) log c to log L."""
    records, pedigree = population()
    expected = clean(name, estimator)
    traits, design = expected.problem.model.traits, expected.problem.design
    scale = dict(zip(traits, (10**first, 10**second), strict=False))
    records = records.assign(**{t: c * (records[t] + mean) for t, c in scale.items()})
    freedom = np.bincount(design.trait) - np.bincount(design.fixed.trait)

    def units(label):
        stem, _, index = label.rstrip("]").partition("[")
        if stem == "h2" or stem.endswith((".cor", ".theta")):
            return 1.0
        if "." in stem:  # eigenvalues and a function's coefficients have no simple unit
            return None
        return np.prod([scale[t] for t in (index.split(",") if len(traits) > 1 else traits * 2)])

    shift = -freedom @ np.log(list(scale.values()))
    assert_unchanged(fit(name, records, pedigree, estimator), expected, shift, units)


@pytest.mark.parametrize(("name", "power"), [("repeatability", 3), ("two traits with gaps", 2)])
@few
@given(powers, st.sampled_from([0, 2000, 1e6]))
def test_rescaling_and_shifting_a_covariate(name, power, exponent, mean):
    """x → c(x + m) multiplies |X′V⁻¹X| by c² for each power of x in X."""
    if name == "repeatability" and np.finfo(np.longdouble).nmant == 52:
        mean = min(mean, 2000)  # its square needs extended precision
    records, pedigree = population()
    records = records.assign(x=10**exponent * (records["x"] + mean))
    assert_unchanged(fit(name, records, pedigree), clean(name), -power * exponent * np.log(10))
