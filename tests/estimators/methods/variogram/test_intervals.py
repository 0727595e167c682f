"""Standard errors and intervals, against closed forms, dense matrices and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from small_herds import ANIMAL, OVER_TIMES, Herd, problem_of, root_of_covariance, sibs, tangled

import remlbench
from remlbench.commands.fit_text import describe
from remlbench.estimators.inference.chi_squares import SumOfSquares, quantiles
from remlbench.estimators.methods.variogram import sampling, spectrum
from remlbench.estimators.methods.variogram.estimator import variogram
from remlbench.estimators.methods.variogram.layout import Layout

FORMS = ["published", "exact"]
UNEQUAL = [120, 60, 20, 10, 10, 5, 5, 5, 3, 3, 2, 2]


def related_sires(grandsires=4, sons=6, progeny=10):
    """The sons of a grandsire are full brothers."""
    parents, recorded = [], []
    for _ in range(grandsires):
        parents += [(0, 0), (0, 0)]
        pair = (len(parents) - 1, len(parents))
        for _ in range(sons):
            parents += [pair] + [(len(parents) + 1, 0)] * progeny
            recorded += range(len(parents) - progeny + 1, len(parents) + 1)
    return Herd(parents, recorded)


def draws(root, count):
    return np.random.default_rng(0).normal(size=(count, len(root))) @ root.T


def with_mean_squares(sires, size, between, within, points=1):
    """Balanced half sibs whose families all have the same sums of products within them."""
    rng = np.random.default_rng(0)

    def white(n):
        x = rng.normal(size=(n, points))
        return np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(n - 1)

    means = white(sires) @ np.linalg.cholesky(np.atleast_2d(between) / size).T
    y = means[:, None] + white(size) @ np.linalg.cholesky(np.atleast_2d(within)).T
    herd, times = sibs([size] * sires), list(range(1, points + 1)) if points > 1 else None
    frame = herd.frame(times).assign(y=y.ravel())
    return problem_of(herd.design(frame, OVER_TIMES if times else ANIMAL))


@pytest.mark.parametrize("freedom", [2, 5, 49, 100_000])
def test_the_quantiles_of_equal_terms_are_those_of_chi_squared(freedom):
    found = quantiles(np.array([[3.0]]), np.array([float(freedom)]))[:, 0]
    assert_allclose(stats.chi2.cdf(found / 3, freedom), [0.025, 0.975], atol=5e-4)


def test_the_limits_of_a_sum_with_one_dominant_term_miss_as_often_as_they_should():
    signal, share = np.array([50.0, 10, 3, 1, 1, 1, 1, 1]), 0.7
    weights = share * signal / signal.sum() + (1 - share) / 8
    sums = np.random.default_rng(0).chisquare(1, (100_000, 8)) @ weights
    law = SumOfSquares(signal, np.ones(8), np.ones(8))
    lower, upper = sums * law.factors(1 - (1 - share) / sums)
    assert_allclose([(lower > 1).mean(), (upper < 1).mean()], 0.025, atol=0.003)


@pytest.mark.parametrize("fixed", ["1", "x + C(pen)"])
def test_the_spectrum_is_that_of_the_dense_covariances_of_family_means(fixed):
    herd = tangled(120, seed=3)
    frame = herd.frame(traits="yx").assign(pen=lambda f: (f["id"] // 30).astype(str))
    design = herd.design(frame, ANIMAL | {"fixed": fixed})
    animal = design.records.frame["id"].astype(int).to_numpy()[design.row]
    sire = np.array([0] + [s for s, _ in herd.parents])[animal]
    Z = np.equal.outer(sire, np.unique(sire[sire > 0])) * 1.0
    X, n = design.fixed.matrix.toarray(), Z.sum(axis=0)
    means = (Z / n - Z.sum(axis=1, keepdims=True) / n.sum()) * np.sqrt(n)
    means -= X @ np.linalg.lstsq(X, means)[0]
    related = (herd.relationships()[np.ix_(animal, animal)] - 0.75 * np.eye(len(Z))) @ means
    within = (np.diag(Z.sum(axis=1)) - Z / n @ Z.T) @ related

    found = spectrum.spectrum(Layout(design, None))
    assert_allclose(found.signal, np.linalg.eigvalsh(means.T @ related), atol=1e-9)
    assert found.noise.sum() == pytest.approx((means**2).sum())
    assert found.crossed == pytest.approx((within**2).sum())


@pytest.mark.parametrize("herd", [related_sires(12, 10, 8), sibs(UNEQUAL + [4] * 100)])
def test_probes_give_nearly_the_limits_of_the_whole_spectrum(herd, monkeypatch):
    layout = Layout(herd.design(herd.frame(traits="yx"), ANIMAL | {"fixed": "x"}), None)
    whole = spectrum.spectrum(layout)
    monkeypatch.setattr(spectrum, "MOST_FAMILIES", 0)
    probed = spectrum.spectrum(layout)
    assert len(probed.counts) < len(whole.counts)
    factors = [SumOfSquares(*s[:3]).factors(np.array([0.0, 0.5, 0.9])) for s in (probed, whole)]
    assert_allclose(*np.log(factors), rtol=0.1)


@pytest.mark.parametrize("form", FORMS)
def test_balanced_families_get_the_classical_limits(form):
    """With no scatter in the mean square within families, it counts as known."""
    answer = variogram(with_mean_squares(12, 10, between=2.5, within=0.9), expectation=form)
    between = 2.5 * 11 / stats.chi2.ppf([0.975, 0.025], 11)
    genetic = 4 * (between - 0.9) / 10
    assert_allclose(answer.intervals["genetic"], genetic, rtol=0.005)
    assert_allclose(answer.intervals["h2"], genetic / (0.9 + genetic / 4), rtol=0.005)
    assert_allclose(answer.intervals["residual"], 0.9 - 0.75 * genetic[::-1], atol=0.01)
    # Searle's unbiased estimate of the variance of a mean square has its freedom plus 2.
    assert answer.se["genetic"] == pytest.approx(0.4 * 2.5 * np.sqrt(2 / 13))


@pytest.mark.parametrize("most_exact", [14, 0])
@pytest.mark.parametrize("form", FORMS)
def test_covariances_get_the_errors_of_a_wishart_matrix(form, most_exact, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_EXACT", most_exact)
    between = np.array([[4.0, 2, -1], [2, 6, 1], [-1, 1, 3]])
    answer = variogram(with_mean_squares(20, 8, between, np.eye(3), 3), expectation=form)
    wanted = 0.5 * np.sqrt((np.outer(*[between.diagonal()] * 2) + between**2) / 21)
    for a, b in zip(*np.triu_indices(3), strict=True):
        assert answer.se[f"genetic[{a + 1},{b + 1}]"] == pytest.approx(wanted[a, b])


def test_the_limits_of_a_correlation_are_close_to_fishers():
    between = 1e6 * np.array([[1, 0.6], [0.6, 1]])
    answer = variogram(with_mean_squares(60, 4, between, np.eye(2), 2))
    fisher = np.tanh(np.arctanh(0.6) + np.array([-1.96, 1.96]) / np.sqrt(57))
    assert_allclose(answer.intervals["genetic.cor[1,2]"], fisher, atol=0.015)


def test_bending_leaves_the_intervals_and_two_families_have_none():
    problem = with_mean_squares(12, 10, between=0.7, within=0.9)
    plain, bent = variogram(problem), variogram(problem, bend=True)
    assert (bent.status, bent.intervals) == ("boundary", plain.intervals)
    few = variogram(with_mean_squares(2, 10, between=2.0, within=0.9))
    assert np.isnan([few.se["genetic"], *few.intervals["genetic"]]).all()


def test_intervals_that_are_asked_for_replace_its_own_and_the_text_stays_short():
    herd = sibs([6] * 10)
    data = {"records": herd.frame([1, 2, 3, 4]), "pedigree": herd.pedigree(), "time": "time"}
    model = {"data": data | {"subject": "id"}, "model": OVER_TIMES}
    own = remlbench.fit(model, "variogram")
    shown = describe(own).partition("95% own intervals")[2]
    assert ("genetic[2,2]" in shown, "h2[2]" in shown, "[1,2]" in shown) == (True, True, False)
    assert own.to_dict()["intervals"].keys() == own.estimates.keys()
    wald = remlbench.fit(model, "variogram", intervals="wald").latest_intervals["genetic[1,1]"]
    assert np.mean(wald) == pytest.approx(own.estimates["genetic[1,1]"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "herd",
    [sibs([8] * 20), sibs(UNEQUAL), related_sires(), tangled(200, 5), sibs([3] * 120)],
    ids=["balanced", "unequal", "related sires", "tangled", "many"],
)
def test_the_intervals_cover_and_the_errors_match_the_spread(herd):
    design = herd.design(herd.frame(), ANIMAL)
    root = root_of_covariance(herd, design, 0.6, 0.4)
    answers = [variogram(problem_of(design, y), expectation="exact") for y in draws(root, 2000)]
    for label, true in {"genetic": 0.6, "residual": 0.4, "phenotypic": 1.0, "h2": 0.6}.items():
        lower, upper = np.array([a.intervals[label] for a in answers]).T
        # The Monte Carlo error is 0.005, and that of the ratio below about 0.03.
        assert 0.93 < ((lower < true) & (true < upper)).mean() < 0.98, label
    estimates, errors = np.array([(a.estimates["genetic"], a.se["genetic"]) for a in answers]).T
    assert np.sqrt((errors**2).mean()) / estimates.std() == pytest.approx(1, abs=0.1)
