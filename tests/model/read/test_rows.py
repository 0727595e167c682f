"""Traits on separate rows, long files, and cells that a spreadsheet never calculated."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import read

from remlbench.model.design import Design
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.spec import Model

pytestmark = pytest.mark.filterwarnings("error")

LONG = {"trait": "trait", "value": "value"}
ONCE = pd.DataFrame({"id": range(1, 13), "sex": ["f", "m"] * 6, "x": np.arange(12) / 7}).assign(
    a=np.sin(range(12)), b=np.cos(np.arange(12) ** 2)
)
TWICE = pd.concat([ONCE.assign(age=1), ONCE.assign(age=2, a=ONCE["a"] ** 2, b=ONCE["b"] ** 3)])


def records(folder, frame, model=None, responses=True, **keys):
    model = {"response": ["a", "b"], "fixed": "sex + x", "random": {}} | (model or {})
    return read(folder, frame, None, model, responses, **{"time": None} | keys)


def split(frame):
    return pd.concat([frame.assign(b=np.nan), frame.assign(a=np.nan)], ignore_index=True)


def long(frame):
    return frame.melt([c for c in frame if c not in "abc"], var_name="trait")


def assert_same(found, clean):
    pd.testing.assert_frame_equal(found.frame, clean.frame, check_like=True, check_exact=True)


SHAPES = {
    "one record each": (ONCE, {}),
    "gaps": (ONCE.assign(a=ONCE["a"].mask(ONCE["id"] < 3)), {}),
    "times": (TWICE, {"time": "age"}),
    "repeats that a factor tells apart": (TWICE, {"model": {"fixed": "C(age)"}}),
    "one trait as the other's covariate": (ONCE, {"model": {"fixed": {"b": "a"}}}),
    "weights": (ONCE.assign(w=ONCE["id"]), {"model": {"weights": "w"}}),
}


@pytest.mark.parametrize(("frame", "keys"), SHAPES.values(), ids=SHAPES)
def test_separate_rows_and_long_files_give_the_same_records(tmp_path, frame, keys):
    clean = records(tmp_path, frame, **keys)
    found = records(tmp_path, split(frame), **keys)
    assert_same(found, clean)
    assert "Traits on separate rows were joined" in found.describe()
    for source in (long(frame), long(frame).to_csv(index=False)):
        assert_same(records(tmp_path, source, long=LONG, **keys), clean)


def test_a_covariate_need_only_be_on_the_row_of_its_trait(tmp_path):
    frame, model = split(ONCE), {"fixed": {"b": "x"}}
    frame.loc[frame["b"].isna(), "x"] = 99
    assert_same(records(tmp_path, frame, model), records(tmp_path, ONCE, model))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": {"fixed": "I(k)"}}, "separate rows that differ in 'k', such as rows 0 and 12"),
        ({"model": {"weights": "k"}}, "differ in 'k'"),
        ({"model": {"random": {"pen": {"by": "k"}}}}, "differ in 'k'"),
        ({"time": "k"}, "12 subjects have both 'a' and 'b', but only on separate rows"),
    ],
)
def test_rows_that_differ_stay_apart_with_a_warning(tmp_path, keys, message):
    with pytest.warns(InputWarning, match=message):
        found = records(tmp_path, split(ONCE).assign(k=np.repeat([1, 2], 12)), **keys)
    assert len(found.frame) == 24
    assert Design(found, Model(response=["a", "b"])).fixed_at_zero == ["residual[a,b]"]


def test_repeated_records_that_cannot_be_paired(tmp_path):
    with pytest.warns(InputWarning, match="only on separate rows"):
        assert len(records(tmp_path, split(TWICE)).frame) == 48
    with pytest.raises(InputError, match=r"row 12: .* record of 'a', in row 0.*Set 'time'"):
        records(tmp_path, long(TWICE), long=LONG)
    assert len(records(tmp_path, long(TWICE), {"response": "a"}, long=LONG).frame) == 24


def test_gaps_in_ordinary_repeated_records_are_left_alone(tmp_path):
    frame = TWICE.reset_index(drop=True)
    frame.loc[0, "a"] = frame.loc[12, "b"] = np.nan
    assert len(records(tmp_path, frame).frame) == 24


def test_traits_of_different_subjects_get_a_note_and_no_warning(tmp_path):
    frame = ONCE.assign(a=ONCE["a"].mask(ONCE["id"] > 6), b=ONCE["b"].mask(ONCE["id"] <= 6))
    design = Design(records(tmp_path, frame), Model(response=["a", "b"]))
    assert design.fixed_at_zero == ["residual[a,b]"]


def test_other_traits_of_a_long_file_may_hold_anything(tmp_path):
    found = records(tmp_path, long(ONCE.assign(c="red")).to_csv(index=False), long=LONG)
    assert_same(found, records(tmp_path, ONCE))
    assert "Rows of traits that are not in 'response' (c): 12" in found.notes


def test_faults_of_long_files_name_the_line(tmp_path):
    text = long(ONCE).to_csv(index=False)
    with pytest.raises(InputError, match=r"no row has 'c' .* Known: a, b"):
        records(tmp_path, text, {"response": ["a", "c"]}, long=LONG)
    with pytest.raises(InputError, match="line 26: 'b' holds 'dead'"):
        records(tmp_path, text + "13,f,1,b,dead\n", long=LONG)
    with pytest.raises(InputError, match=r"line 26: .* record of 'b', in line 14"):
        records(tmp_path, text + "1,f,0,b,3\n", long=LONG)
    with pytest.warns(InputWarning, match="line 26: a value has no 'trait'"):
        records(tmp_path, text + "13,f,1,,3\n", long=LONG)


def test_the_layout_of_a_long_file_needs_no_response(tmp_path):
    for traits in (["a", "b", "new"], ["a", "new"], ["new", "other"]):
        found = records(tmp_path, long(ONCE), {"response": traits}, False, long=LONG)
        assert found.frame["new"].tolist() == [0.0] * 12


def workbook(frame):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def test_formulas_with_no_stored_value_are_named(tmp_path):
    some = ONCE.assign(b=ONCE["b"].astype(object).mask(ONCE["id"] == 3, "=D4*2"))
    with pytest.warns(InputWarning, match="in 'b', E4 holds a formula with no stored value"):
        assert records(tmp_path, workbook(some)).frame["b"].count() == 11
    with pytest.raises(InputError, match=r"in 'sex', B2, B3, .* 7 more hold formulas.*save it"):
        records(tmp_path, workbook(ONCE.assign(sex="=A2")))
    assert len(records(tmp_path, workbook(ONCE.assign(unused="=A2"))).frame) == 12


def test_a_formula_whose_stored_value_is_empty_text_is_a_plain_gap(tmp_path):
    some = ONCE.assign(b=ONCE["b"].astype(object).mask(ONCE["id"] == 3, '=""'))
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(some))) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="E4"', b'<c r="E4" t="str"'))
    assert records(tmp_path, file.getvalue()).frame["b"].count() == 11
