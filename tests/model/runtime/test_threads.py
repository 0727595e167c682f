"""Every BLAS has one thread while fits are timed, whenever it was loaded."""

import json
import os
import subprocess
import sys

import pytest
from small_studies import study

from remlbench.model.runtime.threads import ONE_THREAD
from remlbench.studies.run.runner import cores

SCRIPT = """
import contextlib, json, os, sys
import remlbench
from threadpoolctl import threadpool_info

def threads():
    return sorted({pool["num_threads"] for pool in threadpool_info()})

def late(problem):
    import scipy.linalg
    with contextlib.suppress(ImportError):
        import sksparse.cholmod
    print(threads())
    return {"residual": 1.0}

table = json.loads(sys.argv[1]) | {"estimators": {"late": {"method": late}}}
environment = dict(os.environ)
CALL
print(threads(), environment == os.environ)
"""


@pytest.mark.skipif(cores() < 2, reason="with one core, a BLAS has one thread anyway")
@pytest.mark.parametrize(
    "call",
    [
        "remlbench.run(table, workers=1)",
        "remlbench.replay(table, estimator='late')",
    ],
)
@pytest.mark.slow
def test_a_blas_that_loads_during_a_fit_has_one_thread_and_then_the_callers(call):
    environment = {k: v for k, v in os.environ.items() if k not in ONE_THREAD}
    table = study(replicates=1, reference_fit=False)
    del table["truth"]["random"]  # so that nothing before the fit has need of CHOLMOD
    command = [sys.executable, "-c", SCRIPT.replace("CALL", call), json.dumps(table)]
    done = subprocess.run(
        command, env=environment | {"OMP_NUM_THREADS": "2"}, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["[1]", "[2] True"], done.stderr
