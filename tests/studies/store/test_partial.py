"""An unfinished run shows what it has."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_studies import assert_same_fits, on_files, stored_chunks, study, write

from remlbench.cli import main
from remlbench.model.errors import InputError
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results
from remlbench.studies.store.parts import Store

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parent / "unfinished-1"
OF_THE_PLAN = ["truth", "comparable", "method", "start", "model", "fixed_part"]
ESTIMATORS = {"ai": {"start": [2, "poor"]}, "null": {"method": "ai", "model": {"fixed": "sex"}}}
GRID = study(estimators=ESTIMATORS, grid={"design.missing": [0.0, 0.1]}, replicates=3, traces=True)


def stopped(table, out, after, then=lambda: None):
    """Run until `after` chunks are stored; call `then` while the run still holds the folder."""
    add, before = Store.add, len(stored_chunks(out))

    def adding(*arguments):
        add(*arguments)
        if len(stored_chunks(out)) >= before + after:
            then()
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "add", adding)
        run(table, out, workers=1)


def without_outline(out):
    """Make the store one of the first release."""
    manifest = json.loads((out / "store/manifest.json").read_text())
    del manifest["outline"]
    (out / "store/manifest.json").write_text(json.dumps(manifest))
    (out / "store/unfinished").unlink()


def assert_part_of(part, whole, of_the_plan=OF_THE_PLAN):
    assert part.attrs["partial"] == 1
    assert {k: v.dims for k, v in part.variables.items()} == {
        k: v.dims for k, v in whole.variables.items()
    }
    xr.testing.assert_equal(part[of_the_plan], whole[of_the_plan])
    whole = whole.sel(replicate=part["replicate"])
    made = part["status"] != ""
    assert made.any()
    xr.testing.assert_allclose(part["estimate"], whole["estimate"].where(made))
    xr.testing.assert_allclose(part["loglik"], whole["loglik"].where(made))


def contents(folder):
    return {path: path.read_bytes() for path in folder.glob("store/*")}


def test_a_run_that_is_going_is_shown_and_not_disturbed(tmp_path):
    seen = []
    stopped(GRID, tmp_path, 1, lambda: seen.append(open_results(tmp_path, partial=True)))
    with pytest.raises(InputError, match="not finished"):
        open_results(tmp_path)
    whole = run(GRID, tmp_path, workers=1)
    assert_part_of(seen[0], whole)
    assert seen[0].attrs == whole.attrs | {"partial": 1, "unknown": ""}
    assert seen[0].sizes["replicate"] == 3
    xr.testing.assert_equal(seen[0]["best_loglik"][0, :, 0], whole["best_loglik"][0, :, 0])
    assert "partial" not in open_results(tmp_path, partial=True).attrs


def test_report_says_that_it_is_partial_and_writes_no_results(tmp_path, capsys):
    out = shutil.copytree(RELEASED / "simulated/out", tmp_path / "out")
    before = contents(out)
    assert main(["report", str(out)]) == 0
    printed = capsys.readouterr().out
    assert "Partial: the run is unfinished, with 10 of 36 fits" in printed
    assert "does not say how many replicates" in printed
    assert {path.name for path in out.glob("*.*")} == {".remlbench", "report.html", "summary.csv"}
    assert contents(out) == before


def test_report_refuses_a_run_with_no_fit(tmp_path, capsys):
    stopped(GRID, tmp_path, 0)
    assert (open_results(tmp_path, partial=True)["status"] == "").all()
    assert main(["report", str(tmp_path)]) == 2
    assert "no fit yet" in capsys.readouterr().err


@pytest.mark.parametrize("released", [False, True])
def test_a_finished_run_that_was_being_extended_shows_the_new_fits_too(released, tmp_path):
    table = study(grid={"seed": [1, 2]}, replicates=2)
    finished = run(table, tmp_path, workers=1)
    stopped(table | {"replicates": 3}, tmp_path, 1)
    if released:
        without_outline(tmp_path)
    part = open_results(tmp_path, partial=True)
    assert (part["status"] != "").sum(["estimator", "replicate"]).values.tolist() == [3, 2]
    assert_same_fits(open_results(tmp_path), finished)
    whole = run(table | {"replicates": 3}, tmp_path, workers=1)
    assert_part_of(part, whole)
    assert part.attrs["study"] == whole.attrs["study"]


def test_a_store_of_the_first_release_gets_its_true_values_and_its_grid():
    whole = run(RELEASED / "simulated/study.toml", workers=1)
    assert_part_of(open_results(RELEASED / "simulated/out", partial=True), whole)


def test_a_grid_that_includes_a_default_is_rebuilt(tmp_path):
    stopped(GRID, tmp_path, 1)
    without_outline(tmp_path)
    assert_part_of(open_results(tmp_path, partial=True), run(GRID, workers=1))


@pytest.mark.parametrize("with_data", [True, False])
def test_a_store_of_the_first_release_on_data_gets_its_true_values(
    with_data, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASED / "on-data/out", "out")
    if with_data:
        shutil.copy(RELEASED / "on-data/records.csv", "renamed.csv")
    whole = run(RELEASED / "on-data/study.toml", workers=1, replicates=1)
    assert_part_of(open_results(tmp_path / "out", partial=True), whole)


def test_true_values_that_depend_on_lost_data_are_said_to_be_missing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = on_files(tmp_path) | {"replicates": 1}
    records = tmp_path / "records.csv"
    records.write_text(records.read_text().replace("NA", "0"))
    variance = {"over": "age", "form": "log-polynomial", "coefficients": [0.0, 0.1]}
    table["truth"]["residual"] = {"variance": variance}
    stopped(write(tmp_path, table), tmp_path / "out", 1)
    truth = open_results("out", partial=True)["truth"]
    without_outline(tmp_path / "out")
    xr.testing.assert_equal(open_results("out", partial=True)["truth"], truth)
    records.unlink()
    part = open_results("out", partial=True)
    assert np.isnan(part["truth"]).all()
    assert np.isfinite(part["estimate"]).any()
    assert "true values are missing" in part.attrs["unknown"]
