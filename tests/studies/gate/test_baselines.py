"""A baseline compares everything, or says what it left out."""

import pytest
from small_studies import on_files, study, write

import remlbench
from remlbench.studies.run.runner import run
from remlbench.studies.store.dataset import to_netcdf

pytestmark = pytest.mark.slow

TWO = {"auto": {}, "ai": {}}


@pytest.fixture(scope="module")
def baseline():
    return remlbench.run(study(estimators=TWO), workers=1)


def test_a_renamed_estimator_fails(baseline):
    renamed = study(estimators={"auto": {}, "mine": {"method": "ai", "max_iterations": 1}})
    with pytest.raises(remlbench.GateFailure, match=r"mine, baseline: .* has ai instead"):
        remlbench.check(renamed, baseline, workers=1)


@pytest.mark.parametrize(
    ("estimators", "note"),
    [(TWO | {"em": {}}, "em is not in the baseline"), ({"auto": {}}, "ai is not in the study")],
)
def test_an_added_or_dropped_estimator_is_noted(baseline, estimators, note):
    assert note in str(remlbench.check(study(estimators=estimators), baseline, workers=1))


def test_data_are_known_by_their_content(tmp_path):
    table = on_files(tmp_path)
    path, records = write(tmp_path, table), tmp_path / "records.csv"
    stored = remlbench.run(path, workers=1)
    moved = table | {"data": table["data"] | {"records": "moved.csv", "pedigree": "moved.csv"}}
    (tmp_path / "moved.csv").write_text(records.read_text())
    assert remlbench.check(write(tmp_path, moved), stored, workers=1)
    records.write_text(records.read_text().replace("a71,s11", "a71,s10"))
    with pytest.raises(remlbench.InputError, match="other data: the content of data"):
        remlbench.check(write(tmp_path, table), stored, workers=1)
    del stored.attrs["data"]  # as in results that were stored without digests
    with pytest.raises(remlbench.InputError, match=r"other data: data.pedigree was 'records.csv'"):
        remlbench.check(write(tmp_path, moved), stored, workers=1)


def test_a_folder_whose_results_hold_no_digests_has_them_in_its_manifest(tmp_path):
    path, out = write(tmp_path, on_files(tmp_path)), tmp_path / "out"
    stored = run(path, out, workers=1)
    del stored.attrs["data"]
    (out / "results.nc").write_bytes(to_netcdf(stored))
    assert remlbench.check(path, out, workers=1)
    records = tmp_path / "records.csv"
    records.write_text(records.read_text().replace("a71,s11", "a71,s10"))
    with pytest.raises(remlbench.InputError, match="other data: the content of data"):
        remlbench.check(path, out, workers=1)
