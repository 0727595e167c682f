"""`auto` against the known maximum of balanced families."""

import numpy as np
import pytest
from balanced_families import trial
from fitting import FOUND

# The spectral engine begins at this maximum, so its own test is mainly from wrong starts.
RUNS = [("spectral", False), ("spectral", True), ("sparse", False), ("sparse", True)]


def outcomes(engine, wrong, seeds):
    """Whether each fit found the maximum and its rank, and the iterations that it took."""
    rows = []
    for seed in seeds:
        fit, shortfall, rank = trial(seed, engine, wrong)
        reached = fit.status in FOUND and abs(shortfall) < 1e-4
        rows.append((reached, reached and fit.rank["sire"] == rank, fit.iterations or 0))
    return np.transpose(rows)


@pytest.mark.parametrize(("engine", "wrong"), RUNS)
def test_auto_finds_the_maximum_and_its_rank(engine, wrong):
    reached, ranked, iterations = outcomes(engine, wrong, range(8 if engine == "sparse" else 32))
    assert reached.all() and ranked.all()
    assert wrong or np.median(iterations) <= 12


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("engine", "wrong"), RUNS)
def test_auto_all_but_never_misses(engine, wrong):
    reached, ranked, iterations = outcomes(engine, wrong, range(2000))
    print(f"\n{engine}, wrong start {wrong}: {reached.sum()} reached, {ranked.sum()} ranks right,")
    print("iterations (median, 90%, most):", np.percentile(iterations, [50, 90, 100]))
    assert reached.mean() >= (0.99 if wrong else 0.999)
    assert wrong or np.median(iterations) <= 12
