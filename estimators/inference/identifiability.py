"""Which values of a model a design cannot tell apart, whatever the responses are."""

from remlbench.estimators.inference.standard_errors import describe
from remlbench.estimators.likelihood.surface import Likelihood
from remlbench.estimators.starts.choice import Start, starting_state
from remlbench.estimators.starts.moments import Moments

STARTS: tuple[Start, ...] = ("default", "random", "random", "random")


def unidentified_labels(likelihood: Likelihood, moments: Moments) -> list[str]:
    """The labels that move along a direction in which log L is flat everywhere.

    At one point log L may be flat for that point's own reasons, as when a variance of zero leaves
    its correlations free. So a label must be lost at each of several unrelated points.
    """
    lost = None
    for seed, start in enumerate(STARTS):
        if point := likelihood.at(starting_state(moments, start, seed)):
            here = describe(point, moments.metrics).unidentified
            lost = here if lost is None else [label for label in lost if label in here]
            if not lost:
                break
    return lost or []
