"""Whether a measure is further from a target than chance explains: for the gate and the report.

Each function gives two-sided p-values over the last axis, in which NaN is a replicate left out.

Estimates of variances are skewed. A sample that happens to lack the long tail has a low mean, a low
variance and a small standard error all at once, so that Student's t calls it far too significant.
Each test here therefore assumes a longer tail than the sample shows, by a margin that shrinks as
1/√n. The margins were set by simulation, for estimates up to the skewness of a χ² on two degrees of
freedom, and tests/studies/measures/test_significance.py holds them to that.
"""

import numpy as np
from scipy import special

from remlbench.studies.measures.statistics import Measure, centred, divide, only

FEWEST_REPLICATES = 20
"""With fewer, a sample says too little of its own tails for these p-values to be trusted."""
ROUNDING = 1e-12

Target = float | np.ndarray


def errors_of(estimate: np.ndarray, truth: Target) -> np.ndarray:
    """A parameter that the model fixes, as a correlation of 1, is off by rounding alone."""
    error = estimate - truth
    return np.where(np.abs(error) <= 1e-9 * np.abs(truth), 0.0, error)


@np.errstate(all="ignore")
def p_of_mean(x: np.ndarray, target: Target = 0.0) -> np.ndarray:
    """Student's t, shrunk for the greatest plausible skewness towards the target."""
    centre, sd, skewness, _, n = _moments(x)
    t = (centre - target) / sd * np.sqrt(n)
    seen = -np.sign(t) * skewness
    towards = np.minimum(seen + (2 + np.abs(seen)) * np.sqrt(6 / n), np.maximum(2, 2 * seen))
    return _unless_constant(_student(t, towards, n), centre, sd, target, n)


@np.errstate(all="ignore")
def p_of_positive_mean(x: np.ndarray, target: Target) -> np.ndarray:
    """For costs, losses and squared standard errors: on the log scale, and for longer tails."""
    centre, sd, skewness, _, n = _moments(x)
    variation = sd / centre
    t = np.log(centre / np.maximum(target, 0)) / variation * np.sqrt(n)
    # The logarithm takes up 3/2 of the coefficient of variation from the skewness.
    towards = -np.sign(t) * (skewness - 1.5 * variation)
    towards += (3 + 4 * np.abs(skewness)) * np.sqrt(6 / n)
    # Losses of estimates that pile up on a boundary are nearly constant but for the tail.
    towards = np.where(t < 0, np.maximum(towards, 5), towards)
    return _unless_constant(_student(t, towards, n), centre, sd, target, n)


@np.errstate(all="ignore")
def p_of_variance(x: np.ndarray, target: Target) -> np.ndarray:
    _, sd, skewness, kurtosis, n = _moments(x)
    return _chi_square(sd**2, target, kurtosis - 1, skewness, n)


@np.errstate(all="ignore")
def p_of_mean_square(error: np.ndarray, target: Target) -> np.ndarray:
    centre, sd, _, _, n = _moments(error**2)
    # About zero, not about the sample's mean, which a sample without the long tail pulls down.
    about_zero = centred(error**3)[0] / centre**1.5
    skewness = np.fmax(np.abs(_moments(error)[2]), np.abs(about_zero))
    return _chi_square(centre, target, (sd / centre) ** 2, skewness, n)


@np.errstate(all="ignore")
def p_of_se_ratio(estimate: np.ndarray, se: np.ndarray, target: Target) -> np.ndarray:
    """The variance of the estimates against that which their standard errors claim."""
    centre, sd, skewness, _, _ = _moments(estimate)
    claimed, _, n = centred(se**2)
    squares = (estimate - centre[..., None]) ** 2
    # Large estimates come with large standard errors, and the two partly cancel.
    influence = squares / centred(squares)[0][..., None] - se**2 / claimed[..., None]
    target = claimed / np.square(target)
    # A sample without the long tail has small standard errors too, so it misleads less here.
    skewness = np.where(sd**2 < target, skewness / 2, skewness)
    return _chi_square(sd**2, target, _moments(influence)[1] ** 2, skewness, n)


@np.errstate(all="ignore")
def p_of_mse_difference(ours: np.ndarray, theirs: np.ndarray, target: float = 0.0) -> np.ndarray:
    """Of two estimators' errors on the same replicates, by Pitman and Morgan's argument.

    Their mean squares are equal if their sum and their difference are uncorrelated about zero.
    """
    both = np.isfinite(ours + theirs)
    ours, theirs = (
        only(np.copysign(np.sqrt(error**2 + max(handicap, 0)), error), both)
        for error, handicap in ((ours, -target), (theirs, target))
    )
    total, gap = ours + theirs, ours - theirs
    a, b = (x / np.sqrt(centred(x**2)[0])[..., None] for x in (total, gap))
    r, _, n = centred(a * b)
    r = np.clip(r, -1, 1)
    influence = _moments(a * b - r[..., None] * (a**2 + b**2) / 2)[1] / (1 - r**2)
    skewness = np.fmax(*(np.abs(_moments(error)[2]) for error in (ours, theirs)))
    spread = _widened(2 * only(influence, np.abs(r) < 1 - 1e-9) ** 2, skewness, n, np.array(True))
    z = np.arctanh(np.abs(r)) * np.sqrt(2 * (n - 2) / spread)
    return np.where(centred(total * gap)[0] == 0, 1.0, 2 * special.stdtr(n - 2, -z))


def p_of_rate(measure: Measure, target: Target) -> np.ndarray:
    """Exact, by doubling the smaller binomial tail."""
    k = np.rint(np.nan_to_num(measure.value) * measure.n).astype(int)
    tail = np.minimum(special.bdtr(k, measure.n, target), special.bdtrc(k - 1, measure.n, target))
    return only(np.minimum(2 * tail, 1), measure.n > 0)


def _moments(x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, the standard deviation, the skewness, the kurtosis (3 if normal) and the count."""
    centre, deviation, n = centred(x)
    # Scaled first, since an estimate that ran away may have a square but no fourth power.
    largest = np.abs(deviation).max(-1, initial=0.0)
    z = np.nan_to_num(deviation / largest[..., None])
    squares = z * z
    second, third, fourth = (divide((squares * power).sum(-1), n) for power in (1.0, z, squares))
    sd = largest * np.sqrt(second * divide(n, n - 1))
    return centre, sd, np.nan_to_num(third / second**1.5), fourth / second**2, n


def _student(t: np.ndarray, skewness: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Skewness γ stretches a quantile u of t to u + γu²/(3√n) + …, here to (exp(bu) − 1)/b."""
    b = np.maximum(2 * skewness / (3 * np.sqrt(n)), 1e-9)
    return 2 * special.stdtr(n - 1, -np.log1p(b * np.abs(t)) / b)


def _unless_constant(
    p: np.ndarray, centre: np.ndarray, sd: np.ndarray, target: Target, n: np.ndarray
) -> np.ndarray:
    """Values that are all the same might be so by chance, as variances that are all zero."""
    p = np.where(sd == 0, 2.0 ** (1 - np.maximum(n, FEWEST_REPLICATES)), p)
    return np.where(np.abs(centre - target) <= ROUNDING * np.abs(target), 1.0, p)


def _widened(
    spread: np.ndarray, skewness: np.ndarray, n: np.ndarray, low: np.ndarray
) -> np.ndarray:
    """The greatest plausible relative variance of one square. It is 2 for normal estimates.

    A mean square that came out `low` may lack the tail altogether, and needs the wider margin.
    """
    spread = np.fmax(spread, 2.0)
    if_high = spread * (1 + (1.5 + 4 * skewness**2) / np.sqrt(n))
    if_low = spread * (1 + (2 * spread + 10 * skewness**2) / np.sqrt(n))
    return np.where(low, np.minimum(if_low, np.maximum(12, 1.5 * spread)), if_high)


def _chi_square(
    value: np.ndarray, target: Target, spread: np.ndarray, skewness: np.ndarray, n: np.ndarray
) -> np.ndarray:
    """A mean square over its target as χ²/ν, with the fewer degrees of freedom of longer tails."""
    ratio = value / np.maximum(target, 0)
    freedom = 2 * (n - 1) / _widened(spread, skewness, n, ratio < 1)
    tail = np.minimum(*(f(freedom, freedom * ratio) for f in (special.chdtr, special.chdtrc)))
    return np.where(value == target, 1.0, 2 * tail)
