"""The audit's problems, whose maxima are known, by name."""

from remlbench.estimators.protocol import Problem
from remlbench.studies.audit.problems.suite import known_answers

KNOWN = {own.name: own for own in known_answers()}


def fresh(name, seed=0):
    example = KNOWN[name].example
    return Problem(example.design, example.dense.y, seed)
