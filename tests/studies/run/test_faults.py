"""A fault of the machine is got round or stops the run, and a rerun makes those fits."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_studies import assert_same_fits, started, study, with_tmpfs, write

from remlbench.cli import main
from remlbench.estimators.faults import MachineFault
from remlbench.model.errors import InputWarning
from remlbench.studies.plan.fitter import ReplicateFitter
from remlbench.studies.plan.planner import make_plan
from remlbench.studies.plan.study import load_study
from remlbench.studies.run.runner import run
from remlbench.studies.run.tasks import DEATHS, Task, TaskRunner
from remlbench.studies.store.folder import open_results

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parents[1] / "store/unfinished-1/simulated"
QUOTA = OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
# Does to its process what the first line of the file `script` says, and strikes that line out.
SCRIPTED = """
import errno, os
from pathlib import Path

def fit(problem):
    script = Path(__file__).with_name("script")
    step, _, rest = script.read_text().partition("\\n")
    script.write_text(rest)
    if step == "full":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if step == "kill":
        os.kill(os.getpid(), 9)
    return {"residual": problem.y.var()}
"""


def scripted(folder, steps, **settings):
    table = study(estimators={"plug": {"method": "plug:fit", **settings}}, replicates=4)
    path = write(folder, table | {"reference_fit": False}, SCRIPTED)
    (folder / "script").write_text("\n".join(steps.split()))
    return path


def statuses(results):
    return results["status"].values.ravel().tolist()


def failing(error):
    def method(*_):
        raise error

    return method


def test_a_full_disk_stops_the_run_with_a_message_and_a_rerun_makes_the_fits(tmp_path, capsys):
    path, out = scripted(tmp_path, "ok ok full full"), tmp_path / "out"
    assert main(["run", str(path), "-o", str(out), "--workers", "1"]) == 2
    said = capsys.readouterr().err
    assert "fault of the machine: OSError: [Errno 28]" in said
    assert "the same command resumes" in said
    assert statuses(open_results(out, partial=True)) == ["converged", "converged", "", ""]
    assert_same_fits(run(path, out, workers=1), run(path, workers=1))


def test_in_a_child_a_kill_is_got_round_and_a_lasting_fault_stops_the_run(tmp_path):
    path = scripted(tmp_path, "kill ok full full", time_limit=600)
    with pytest.raises(MachineFault, match="No space left"):
        run(path, tmp_path / "out", workers=1)
    assert statuses(open_results(tmp_path / "out", partial=True)) == ["converged", "", "", ""]


def test_a_kill_that_repeats_is_a_failure_which_a_rerun_tries_again(tmp_path):
    path = scripted(tmp_path, "ok kill kill kill", time_limit=600)
    first = run(path, tmp_path / "out", workers=1)
    assert statuses(first) == ["converged", "failed", "converged", "converged"]
    assert statuses(run(path, tmp_path / "out", workers=1)) == ["converged"] * 4


def test_a_fault_in_the_warm_up_stops_the_run(monkeypatch):
    monkeypatch.setattr(ReplicateFitter, "warm_up", failing(QUOTA))
    with pytest.raises(MachineFault, match=r"fault of the machine.*quota"):
        run(study(), workers=1)


def test_variances_that_met_a_fault_are_made_by_the_rerun(tmp_path, monkeypatch):
    table = study(replicates=1)
    with monkeypatch.context() as patch:
        patch.setattr(ReplicateFitter, "asymptotic_variances", failing(QUOTA))
        with pytest.raises(MachineFault):
            run(table, tmp_path, workers=1)
        patch.setattr(ReplicateFitter, "asymptotic_variances", failing(MemoryError()))
        with pytest.warns(InputWarning, match="asymptotic variances.*MemoryError"):
            assert statuses(run(table, tmp_path, workers=1)) == ["converged"]
    assert np.isfinite(run(table, tmp_path, workers=1)["asymptotic_variance"]).all()


def test_variances_that_do_not_exist_are_not_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr(ReplicateFitter, "asymptotic_variances", failing(ValueError()))
    first = run(study(replicates=1), tmp_path, workers=1)
    monkeypatch.setattr(ReplicateFitter, "asymptotic_variances", failing(QUOTA))
    assert run(study(replicates=1), tmp_path, workers=1).identical(first)


def test_variances_whose_workers_kept_dying_are_made_in_a_child():
    plan = make_plan(load_study(study()))
    (setup,) = plan.groups
    task_runner = TaskRunner(plan.groups, traced=False)
    try:
        apart, here = (task_runner.do(Task(setup, deaths=n)).result for n in (DEATHS, 0))
    finally:
        task_runner.close()
    assert apart == here
    assert apart["h2"] > 0


def test_what_the_first_release_stored_of_a_fault_is_made_again(tmp_path, capsys):
    folder = shutil.copytree(RELEASED, tmp_path / "study")
    before = open_results(folder / "out", partial=True)
    resumed = run(folder / "study.toml", folder / "out", workers=1, progress=True)
    assert "Making 2 failed fit(s) again" in capsys.readouterr().err
    fresh = run(folder / "study.toml", workers=1)
    for name in ("status", "message"):
        np.testing.assert_array_equal(resumed[name], fresh[name])
    for name in ("estimate", "asymptotic_variance"):
        np.testing.assert_allclose(resumed[name], fresh[name], rtol=1e-6)
    kept = before["status"].values != ""
    assert "failed" in before["status"].values[kept]
    np.testing.assert_array_equal(resumed["seconds"].values[kept], before["seconds"].values[kept])


def test_traces_stay_with_their_fits_when_a_fault_is_cut_out(tmp_path, monkeypatch):
    table = study(estimators={"ai": {}}, traces=True)
    outcome = ReplicateFitter.outcome

    def as_released(self, estimator, number, traced):
        record = outcome(self, estimator, number, traced)
        return record._replace(status="failed", message=str(QUOTA)) if number == 3 else record

    with monkeypatch.context() as patch:
        patch.setattr(ReplicateFitter, "outcome", as_released)
        run(table, tmp_path, workers=1)
    mended, fresh = run(table, tmp_path, workers=1), run(table, workers=1)
    assert_same_fits(mended.drop_vars("trace_seconds"), fresh.drop_vars("trace_seconds"))


def test_kernels_that_cannot_be_saved_cost_no_fit_and_no_variance(tmp_path):
    path = write(tmp_path, study(estimators={"ai": {"engine": "sparse"}}, replicates=2))
    (tmp_path / "cache").mkdir()
    arguments = [sys.executable, "-m", "remlbench", "run", path, "-o", tmp_path / "out"]
    command = with_tmpfs(tmp_path / "cache", "8k", [*arguments, "--workers", 1])
    if command is None:
        pytest.skip("we may not mount a disk")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with started(command, env=environment, stdout=subprocess.DEVNULL) as process:
        assert "Compiling" in process.communicate()[1]
    results = open_results(tmp_path / "out")
    assert statuses(results) == ["converged"] * 2
    assert np.isfinite(results["asymptotic_variance"]).all()
