"""Nothing is lost, and nothing is mixed."""

import os
import signal
import subprocess

import psutil
import pytest
from small_studies import (
    PLUGIN,
    alive,
    assert_same_fits,
    calls,
    command,
    on_files,
    started,
    stored_chunks,
    study,
    wait_for,
    with_tmpfs,
    write,
)

from remlbench.model.errors import InputError, InputWarning
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results

pytestmark = pytest.mark.slow

SIRES = "design.pedigree.sires"
PLUG = {"method": "plug:fit"}
BASE = study(estimators={"plug": PLUG, "ai": {}}, grid={SIRES: [10, 15]})
# Stalls at its 30th call for as long as a file called `hold` exists.
HELD = PLUGIN + (
    "\n_fit = fit\n"
    "def fit(problem):\n"
    "    here = Path(__file__).parent\n"
    "    answer = _fit(problem)\n"
    "    while (here / 'hold').exists() and len((here / 'calls').read_text().splitlines()) >= 30:\n"
    "        time.sleep(0.05)\n"
    "    return answer\n"
)


def test_only_what_is_new_is_computed(tmp_path):
    table = study(estimators={"plug": PLUG})
    steps = [
        ({}, 6),
        ({}, 0),
        ({"replicates": 10}, 4),
        ({"estimators": {"other": PLUG, "plug": PLUG}, "replicates": 11}, 11 + 1),
        ({"grid": {SIRES: [9, 15]}}, 2 * 11),
        ({"expect": [], "full": {"replicates": 500}}, 0),
    ]
    for changes, new in steps:
        table |= changes
        before = len(calls(tmp_path))
        dataset = run(write(tmp_path, table, PLUGIN), tmp_path / "out", workers=1)
        assert len(calls(tmp_path)) - before == new
    assert_same_fits(dataset, run(tmp_path / "study.toml", workers=1))


EDITS = {
    "seed was 3 and is now 4": {"seed": 4},
    "replicates had reached 6 and is now 5": {"replicates": 5},
    "truth.residual.covariance was 0.6 and is now 0.7": {
        "truth": BASE["truth"] | {"residual": {"covariance": 0.7}}
    },
    f"{SIRES} was 15 and is now 16": {"grid": {SIRES: [10, 16]}},
    "the scenario 'sires=15' is gone": {"grid": {SIRES: [10]}},
    "the estimator 'ai' is gone": {"estimators": {"plug": PLUG}},
    'estimators.ai.start was not set and is now "poor"': {
        "estimators": {"plug": PLUG, "ai": {"start": "poor"}}
    },
    "estimators.ai.model.fixed": {"estimators": {"plug": PLUG, "ai": {"model": {"fixed": "sex"}}}},
    'study: model.fixed was not set and is now "sex"[.]': {"model": {"fixed": "sex"}},
    "traces was false and is now true": {"traces": True},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(write(folder, BASE, PLUGIN), folder / "out", workers=1)
    return folder / "out"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("message", EDITS)
def test_any_other_edit_is_refused_by_name_and_touches_nothing(message, finished, tmp_path):
    before = contents(finished)
    with pytest.raises(InputError, match=message):
        run(write(tmp_path, BASE | EDITS[message], PLUGIN), finished, workers=1)
    assert contents(finished) == before


def test_a_changed_plugin_is_refused_but_a_moved_study_is_not(finished, tmp_path):
    with pytest.raises(InputError, match="the code of the plug-in 'plug' has changed"):
        run(write(tmp_path, BASE, PLUGIN.replace("y[0]", "y[1]")), finished, workers=1)
    run(write(tmp_path, BASE, PLUGIN), finished, workers=1)
    assert not calls(tmp_path)


def test_changed_data_are_refused_and_so_is_an_estimator_that_would_change_them(tmp_path):
    table = on_files(tmp_path)
    run(write(tmp_path, table), tmp_path / "out", workers=1)
    table["estimators"]["herd"] = {"method": "auto", "model": {"fixed": "herd"}}
    added = run(write(tmp_path, table), tmp_path / "out", workers=1)
    assert_same_fits(added, run(tmp_path / "study.toml", workers=1))
    gappy = {"age": {"method": "auto", "model": {"fixed": "age"}}}
    path = write(tmp_path, table | {"estimators": table["estimators"] | gappy})
    with pytest.raises(InputError, match="cannot use every row"), pytest.warns(InputWarning):
        run(path, tmp_path / "out", workers=1)
    records = tmp_path / "records.csv"
    records.write_text(records.read_text().replace("a7,s7", "a7,s8"))
    with pytest.raises(InputError, match=r"the content of data\.records has changed"):
        run(write(tmp_path, table), tmp_path / "out", workers=1)


def test_an_addition_that_never_gave_a_fit_can_be_taken_back(tmp_path):
    def interrupted(problem):
        raise KeyboardInterrupt

    whole = run(study(), tmp_path, workers=1)
    with pytest.raises(KeyboardInterrupt):
        run(study({"estimators.new.method": interrupted}, replicates=99), tmp_path, workers=1)
    assert run(study(), tmp_path, workers=1).identical(whole)


def test_a_folder_that_is_not_ours_is_left_alone(tmp_path):
    (tmp_path / "results.nc").write_text("a year's work")
    with pytest.raises(InputError, match="did not write"):
        run(study(), tmp_path, workers=1)
    assert contents(tmp_path) == {tmp_path / "results.nc": b"a year's work"}


def test_a_damaged_chunk_is_made_again(tmp_path):
    whole = run(study(), tmp_path, workers=1)
    cut, flipped = stored_chunks(tmp_path)[:2]
    cut.write_bytes(cut.read_bytes()[:500])
    content = bytearray(flipped.read_bytes())
    content[content.index(b"\x93NUMPY") + 130] ^= 1
    flipped.write_bytes(content)
    with pytest.warns(InputWarning, match="damaged"):
        assert_same_fits(run(study(), tmp_path, workers=1), whole)


@pytest.mark.parametrize(
    ("how", "workers"), [(signal.SIGKILL, 2), (signal.SIGINT, 2), (signal.SIGINT, 1)]
)
def test_an_interrupted_run_resumes_to_the_same_estimates(how, workers, tmp_path):
    path = write(tmp_path, study(estimators={"plug": PLUG, "ai": {}}, replicates=60), HELD)
    out = tmp_path / "out"
    (tmp_path / "hold").touch()
    with started(command("run", path, "-o", out, "--workers", workers)) as process:
        wait_for(lambda: len(calls(tmp_path)) >= 30 and stored_chunks(out))
        with pytest.raises(InputError, match="in use by another run"):
            run(path, out, workers=1)
        family = psutil.Process(process.pid).children(recursive=True)
        # A terminal sends Ctrl-C to the whole group; kill -9 is for the driver alone.
        (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
        _, errors = process.communicate(timeout=120)
        wait_for(lambda: not any(map(alive, family)))
    if how == signal.SIGINT:
        assert process.returncode == 130
        assert "the same command resumes" in errors.splitlines()[-1]
        assert "Traceback" not in errors, errors
    with pytest.raises(InputError, match="not finished"):
        open_results(out)
    (tmp_path / "hold").unlink()
    before = len(calls(tmp_path))
    resumed = run(path, out, workers=1)
    assert 0 < len(calls(tmp_path)) - before < 60
    assert_same_fits(resumed, run(path, workers=1))


def test_ctrl_c_while_the_cluster_starts_is_neither_lost_nor_noisy(tmp_path):
    path = write(tmp_path, study(replicates=10**5))
    with started(command("run", path, "-o", tmp_path / "out", "--workers", 2)) as process:
        wait_for(lambda: len(psutil.Process(process.pid).children()) >= 3)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 130
    assert "Traceback" not in errors


def test_a_full_disk_loses_nothing(tmp_path):
    path = write(tmp_path, study(estimators={"plug": PLUG}, replicates=300), PLUGIN)
    disk, out = tmp_path / "disk", tmp_path / "out"
    disk.mkdir()
    # The small disk vanishes with the process, so what it holds is copied out.
    script = f'"$@"; status=$?; cp -r "{disk}/out" "{out}"; exit $status'
    running = ["sh", "-c", script, "sh", *command("run", path, "-o", disk / "out", "--workers", 1)]
    # Where we may not mount a disk, a limit on the size of files fails a write half way too.
    limited = ["sh", "-c", 'ulimit -f 24 && exec "$@"', "sh", *running]
    done = subprocess.run(
        with_tmpfs(disk, "48k", running) or limited, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "the same command resumes" in done.stderr
    assert "Traceback" not in done.stderr
    before = len(calls(tmp_path))
    resumed = run(path, out, workers=1)
    assert len(calls(tmp_path)) - before < 300
    assert_same_fits(resumed, run(path, workers=1))
