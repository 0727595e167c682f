"""No estimator is charged for set-up or scoring. The clock is a fake one, so nothing is timed."""

import subprocess
import sys

import pytest
from populations import animal_model, half_sibs

import remlbench
from remlbench.estimators import scoring
from remlbench.estimators.likelihood import surface
from remlbench.estimators.methods import pooled
from remlbench.estimators.methods.variogram import estimator as variogram
from remlbench.model.runtime import clock

TWO_TRAITS = {
    "design": half_sibs(20, {"min": 3, "max": 8}) | {"traits": ["a", "b"], "redraw": True},
    "truth": animal_model([[0.4, 0.1], [0.1, 0.4]], [[0.6, 0.1], [0.1, 0.6]]),
}


class Time:
    passed = 0.0

    def monotonic(self):
        return self.passed


@pytest.mark.parametrize(
    ("settings", "own"),
    [
        ({"method": "auto"}, 0),
        ({"method": "pooled"}, 2),
        ({"method": "nr", "first_stage": True}, 0),
        ({"method": "variogram"}, 0),
    ],
)
def test_a_fit_costs_its_own_work_alone(settings, own, monkeypatch):
    time = Time()
    monkeypatch.setattr(clock, "time", time)

    def taking(seconds, module, name):
        function = getattr(module, name)

        def slow(*args):
            time.passed += seconds
            return function(*args)

        monkeypatch.setattr(module, name, slow)

    taking(100, surface, "_build")
    taking(100, variogram, "Layout")
    taking(100, scoring, "describe")
    taking(1, pooled, "sum_expanded")
    fit = remlbench.replay(TWO_TRAITS | {"estimators": {"one": settings}}, estimator="one")
    assert fit.estimates and time.passed >= 100
    assert fit.seconds == own


def test_a_kernel_first_imported_during_a_fit_is_loaded_off_the_clock():
    script = """
from remlbench.model.runtime import clock
clock.now()
from remlbench.model.relationships.pedigree import Pedigree
import numpy as np
Pedigree(np.array(["a", "b", "c"]), np.array([-1, -1, 0]), np.array([-1, 0, 1])).inverse()
print(clock.lost())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert float(done.stdout) > 0
