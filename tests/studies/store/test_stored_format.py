"""Results stored by any release open in this one."""

import shutil
from pathlib import Path

import pytest
import xarray as xr
from small_studies import study

from remlbench.model.errors import InputError
from remlbench.studies.measures.summary import summarise
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results

FORMAT_1 = Path(__file__).parent / "format-1"


def test_format_1_opens_and_is_summarised():
    results = open_results(FORMAT_1)
    at = {"scenario": 1, "estimator": "ai", "parameter": "genetic"}
    stored = [0.7975489471669441, 0.5438965987591082, 0.40605870714977066]
    assert results["estimate"].sel(at).values.tolist() == stored
    assert results["status"].sel(scenario=1, estimator="ai").values.tolist() == ["converged"] * 3
    assert summarise(results)["bias"].sel(at) == pytest.approx(sum(stored) / 3 - 0.4)


def test_todays_results_keep_all_that_format_1_promised_and_the_same_replicates():
    old, new = open_results(FORMAT_1), run(FORMAT_1 / "study.toml", workers=1)
    assert old.attrs.keys() <= new.attrs.keys()
    for name, variable in old.variables.items():
        assert (new[name].dims, new[name].dtype.kind) == (variable.dims, variable.dtype.kind)
    at = {"estimator": "variogram", "parameter": "genetic"}
    xr.testing.assert_allclose(new["estimate"].sel(at), old["estimate"].sel(at))


@pytest.mark.slow
def test_a_later_format_or_another_kind_of_file_is_refused(tmp_path):
    later = open_results(FORMAT_1).assign_attrs(format_version=2)
    later.to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    later.drop_attrs().to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes((FORMAT_1 / "results.nc").read_bytes()[:9000])
    messages = {"later": "Upgrade", "foreign": "not written by", "cut": "not a readable"}
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            open_results(tmp_path / f"{name}.nc")


def test_results_whose_store_was_deleted_are_not_overwritten(tmp_path):
    run(study(replicates=1), tmp_path, workers=1)
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(InputError, match="cannot be continued"):
        run(study(seed=9), tmp_path, workers=1)
