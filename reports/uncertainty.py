"""The Monte Carlo intervals that plots draw."""

import numpy as np
from scipy import special

from remlbench.studies.measures.intervals import WALD
from remlbench.studies.measures.statistics import Measure, divide, only


def is_rate(measure: str) -> bool:
    return measure.removesuffix("_converged").endswith(("_rate", "coverage"))


def is_share(name: str) -> bool:
    return is_rate(name) or name.startswith("relative")


def interval(name: str, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """95%: Student's, or for a share Wilson's, which keeps its width at 0% and 100%."""
    value, mcse, n = measure
    if is_rate(name):
        pull = divide(np.array(WALD**2), n)
        half = np.sqrt(pull * value * (1 - value) + pull**2 / 4)
        return (value + pull / 2 - half) / (1 + pull), (value + pull / 2 + half) / (1 + pull)
    half = special.stdtrit(only(n - 1, n > 1), 0.975) * mcse
    signed = "bias" in name or name.startswith("mean")
    return (value - half if signed else np.maximum(value - half, 0)), value + half
