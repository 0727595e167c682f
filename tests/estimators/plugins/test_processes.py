"""Nothing that we start outlives us."""

import signal
import sys

import pytest
from small_studies import LINGERER, alive, lingering, started, wait_for

from remlbench.estimators.plugins.processes import Abandoned, Family, Leash

PARENT = """
import os, sys, time
from remlbench.estimators.plugins.processes import Family
Family().start(["sh", "-c", *sys.argv[1:]])
if not os.fork():  # as a pool of processes would
    time.sleep(600)
time.sleep(600)
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_family_ends_with_the_process_that_founded_it(how, tmp_path):
    with (
        started([sys.executable, "-c", PARENT, LINGERER, tmp_path / "pids"]) as parent,
        lingering(tmp_path / "pids", 4) as family,
    ):
        assert all(map(alive, family))
        parent.send_signal(how)
        wait_for(lambda: not any(map(alive, family)))


def test_cutting_a_leash_ends_its_families_and_no_other(tmp_path):
    leash, free = Leash(), Family()
    with leash.held():
        held = Family()
    with (
        free.start(["sleep", "600"]) as bystander,
        held.start(["sh", "-c", LINGERER, tmp_path / "pids"]),
        lingering(tmp_path / "pids", 4) as family,
    ):
        try:
            leash.cut()
            wait_for(lambda: not any(map(alive, family)))
            assert bystander.poll() is None
        finally:
            free.end()
    with pytest.raises(Abandoned):
        held.start(["true"])
