"""Output that harms neither the user's folders nor whoever opens it."""

import csv

import pandas as pd
import pytest

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.output import atomic, claim_folder, write_csv
from remlbench.model.read.records import read_records
from remlbench.model.spec import Model

TEXTS = ["=1+1", "+cow", "-cow", "@SUM(A1)", "'=quoted", "-1.5", "plain", "it's"]


def test_a_new_an_empty_or_our_own_folder_can_be_claimed(tmp_path):
    (claim_folder(tmp_path / "new/deep") / "results").write_text("ours")
    assert (claim_folder(tmp_path / "new/deep") / "results").read_text() == "ours"
    (tmp_path / "empty").mkdir()
    assert claim_folder(tmp_path / "empty").is_dir()


def test_a_folder_or_file_that_is_not_ours_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(InputError, match=r"did not write, such as 'thesis.tex'"):
        claim_folder(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        claim_folder(tmp_path / "thesis.tex")
    with pytest.raises(InputError, match="cannot write"):
        claim_folder(tmp_path / "thesis.tex/below")
    assert [p.name for p in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic(tmp_path / "file") as partial:
        partial.write_text("half")
        raise OSError("disk full")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_no_cell_is_a_formula_and_the_text_reads_back(tmp_path, dtype):
    frame = pd.DataFrame({"=id": pd.Series(TEXTS, dtype=dtype), "y": range(-8, 0)})
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        ids, numbers = zip(*csv.reader(file), strict=True)
    assert ids == ("'=id", *(f"'{text}" for text in TEXTS[:5]), *TEXTS[5:])
    assert numbers[1] == "-8"
    back = read_records(Data(records=tmp_path / "out.csv", subject="=id"), Model()).frame
    assert back.sort_values("y")["=id"].tolist() == TEXTS == frame["=id"].tolist()
