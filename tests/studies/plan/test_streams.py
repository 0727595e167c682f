"""A replicate's random numbers are those that NumPy derives from the study's entropy."""

import numpy as np
import pytest

import remlbench
from remlbench.studies.plan.planner import make_plan


@pytest.mark.parametrize("seed", [0, 1, 2**32 - 1, 2**32, 2**63 - 1])
def test_splitting_the_entropy_once_changes_no_stream(seed):
    study = remlbench.load_study("demo").model_copy(update={"seed": seed})
    (group,) = make_plan(study).groups.values()
    assert group.setup._entropy[0] == seed
    for replicate in (0, 12345):
        sequence = np.random.SeedSequence(group.setup._entropy, spawn_key=(1, replicate))
        assert group.setup.stream(replicate).random() == np.random.default_rng(sequence).random()
