"""Placeholders, columns that are no parents, families and PLINK's files."""

import numpy as np
import pandas as pd
import pytest
from reading import read

from remlbench.model.data import Data
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.records import read_pedigree

pytestmark = pytest.mark.filterwarnings("error")


def herd(size=40, generations=5, sires=6):
    """Ids from 1, with the males odd. Founders have 0 for parents."""
    rng = np.random.default_rng(0)
    rows = [(k, 0, 0) for k in range(1, size + 1)]
    for start in range(1, size * (generations - 1), size):
        males, females = np.arange(start, start + size).reshape(-1, 2).T
        mates = np.resize(rng.permutation(males)[:sires], size), rng.choice(females, size)
        rows += zip(range(start + size, start + 2 * size), *mates, strict=True)
    return pd.DataFrame(rows, columns=["id", "sire", "dam"]).astype(str)


HERD = herd()
NUMBER = HERD["id"].astype(int)
MALE, FOUNDER = NUMBER % 2 == 1, NUMBER <= 40


def table(rows):
    return pd.DataFrame(list(rows), columns=["id", "sire", "dam"]).astype(str)


def with_rows(frame, *codes, parents=(0, 0)):
    return pd.concat([table((code, *parents) for code in codes), frame])


def coded(column, code, count):
    rows = HERD.index[40 :: 160 // count][:count]
    return HERD.assign(**{column: HERD[column].mask(HERD.index.isin(rows), code)})


def parents(source, **keys):
    return read_pedigree(Data(pedigree=source, **keys)).pedigree.to_frame()


def saved(folder, frame, name="pedigree.txt", sep=" ", header=False):
    frame.to_csv(folder / name, sep=sep, header=header, index=False)
    return folder / name


@pytest.mark.parametrize("has_row", [False, True])
@pytest.mark.parametrize("column", ["sire", "dam"])
@pytest.mark.parametrize(
    ("code", "count"),
    [("9999", 80), ("999999", 8), ("OP", 24), ("bulk", 8), ("x", 24), ("fremd", 40), ("777", 40)],
)
def test_a_placeholder_is_named_and_its_cure_works(column, code, count, has_row):
    frame = with_rows(coded(column, code, count), *[code] * has_row)
    with pytest.warns(
        InputWarning, match=rf"'{code}' .* {column} of {count} .*unknown = \[\"?{code}"
    ):
        parents(frame)
    cured = parents(frame, unknown=[int(code) if code.isdecimal() else code])
    pd.testing.assert_frame_equal(cured, parents(coded(column, "0", count)))


def test_a_modest_placeholder_stands_out_as_the_only_parent_without_a_row():
    with pytest.warns(InputWarning, match="'777' has no row"):
        parents(coded("sire", "777", 16))


def grouped(sires, dams):
    return HERD.assign(
        sire=HERD["sire"].mask(FOUNDER, pd.Series(np.resize(sires, len(HERD))).astype(str)),
        dam=HERD["dam"].mask(FOUNDER, pd.Series(np.resize(dams, len(HERD))).astype(str)),
    )


@pytest.mark.parametrize(
    ("sires", "dams", "rows"),
    [
        ([251, 252, 253], [251, 252, 253], []),
        ([251, 252, 253], [251, 252, 253], [251, 252, 253]),
        ([251, 252, 253], [254, 255, 256], []),
        ([251, 252, 253], [252, 251], []),
        (["local"], ["imported"], []),
    ],
)
def test_group_codes_are_named_and_their_cure_works(sires, dams, rows):
    frame = with_rows(grouped(sires, dams), *rows)
    with pytest.warns(InputWarning, match=rf"unknown = \[.*{sires[0]}"):
        parents(frame)
    pd.testing.assert_frame_equal(parents(frame, unknown=sires + dams), parents(HERD))


def selfing(founders, rows):
    lines = [(f"{f}-{k}", f, f) for f in founders for k in range(20)]
    later = [(f"{a}-1", a, a) for a, _, _ in lines]
    return with_rows(table(lines + later), *founders * rows)


LINES = table((f"L{k}", f"A{k % 7}", f"B{k % 9}") for k in range(60))
PLAUSIBLE = {
    "a herd": HERD,
    "founders without rows": HERD[~FOUNDER],
    "a popular sire with parents": with_rows(coded("sire", "777", 80), 777, parents=(1, 2)),
    "two popular founders": with_rows(
        HERD.assign(sire=HERD["sire"].mask(NUMBER > 120, (NUMBER % 2 + 777).astype(str))), 777, 778
    ),
    "half sibs": table((100 + k, f"S{k % 8}", 0) for k in range(400)),
    "three unequal sires": table((100 + k, f"S{min(k // 5, 2)}", 0) for k in range(100)),
    "sires numbered through 999": table((5000 + k, 990 + k % 20, 0) for k in range(100)),
    "one tester": table((f"H{k}", "Tester", f"L{k}") for k in range(60)),
    "one tester on lines with parents": pd.concat(
        [LINES, table((f"H{k}", "Tester", f"L{k}") for k in range(60))]
    ),
    "one cross": table((k, "P1", "P2") for k in range(1, 200)),
    "parents with letters": table((k, "XYZ"[k % 3], "UV"[k % 2]) for k in range(1, 200)),
    "an F2": with_rows(table((k, "F1", "F1") for k in range(1, 200)), "F1", parents=("A", "B")),
    "selfing lines": selfing(["A", "B", "C"], rows=True),
    "selfing lines without rows": selfing(["A", "B", "C"], rows=False),
    "one selfing line without a row": selfing(["A"], rows=False),
    "doubled haploids of one plant": table((k, "F1", "F1") for k in range(1, 99)).assign(dh=1),
}


@pytest.mark.parametrize("frame", PLAUSIBLE.values(), ids=PLAUSIBLE)
def test_plausible_pedigrees_pass_without_remark(frame):
    assert set(frame["id"]) <= set(parents(frame)["id"])


def test_declared_codes_are_no_level_in_the_records(tmp_path):
    records = HERD.assign(weight=np.sin(NUMBER), dam=HERD["dam"].replace("0", "OP"))
    model = {"fixed": "1", "random": {"mother": {"by": "dam"}}}
    found = read(tmp_path, records, None, model, time=None, unknown="OP")
    assert found.frame["dam"].isna().sum() == 40


YEAR = 2001 + (NUMBER - 1) // 40
ATTRIBUTES = {
    "letters": MALE.map({True: "M", False: "F"}),
    "1 and 2": 2 - MALE,
    "words": MALE.map({True: "bull", False: "Cow"}),
    "years": YEAR,
    "dates": YEAR.astype(str) + "-03-01",
    "dates with the day first": "1/3/" + YEAR.astype(str),
    "dates as numbers": YEAR * 10_000 + 301,
}


@pytest.mark.parametrize("place", [1, 2])
@pytest.mark.parametrize("values", ATTRIBUTES.values(), ids=ATTRIBUTES)
def test_sexes_and_birth_dates_are_not_taken_for_parents(tmp_path, values, place):
    frame = HERD.copy()
    frame.insert(place, "other", values)
    file, cure = saved(tmp_path, frame), [1, 4 - place, 4]
    with pytest.raises(InputError, match=rf"column {place + 1} .*pedigree_columns = \{cure}"):
        parents(file)
    pd.testing.assert_frame_equal(parents(file, pedigree_columns=cure), parents(HERD))


@pytest.mark.parametrize("values", [[1, 2], [2001, 2002, 2003]])
def test_without_rows_for_the_parents_such_a_column_is_doubted(tmp_path, values):
    frame = table((100 + k, f"S{k % 8}", f"D{k % 30}") for k in range(60))
    frame.insert(1, "other", np.resize(values, 60))
    with pytest.warns(InputWarning, match="column 2 .*pedigree_columns"):
        parents(saved(tmp_path, frame))


@pytest.mark.parametrize("sires", [[1, 2], [2001, 2002, 2003], ["B", "C"]])
def test_sires_may_have_numbers_that_sexes_and_years_have(tmp_path, sires):
    frame = table((100 + k, sires[k % len(sires)], f"D{k % 30}") for k in range(60))
    for variant in (frame, frame.assign(y=np.sin(range(60))), with_rows(frame, *sires).assign(g=1)):
        found = parents(saved(tmp_path, variant))
        assert set(found["sire"].dropna()) == set(map(str, sires))


def test_positions_must_be_in_the_file(tmp_path):
    with pytest.raises(InputError, match=r"has 3 columns.*column 4"):
        parents(saved(tmp_path, HERD), pedigree_columns=[1, 3, 4])
    with pytest.raises(InputError, match="counted from 1"):
        Data.parse({"pedigree": "p", "pedigree_columns": [0, 1, 2]})


def plink(frame, family):
    return frame.assign(family=family, sex=1, y=-9)[["family", *frame, "sex", "y"]]


@pytest.mark.parametrize("sep", [" ", "\t"])
@pytest.mark.parametrize(
    "family", ["F1", 0, HERD["id"], NUMBER % 7, "F" + HERD["id"]], ids=["1", "0", "id", "7", "own"]
)
def test_a_fam_file_is_known_by_its_content(tmp_path, family, sep):
    file = saved(tmp_path, plink(HERD, family), sep=sep)
    pd.testing.assert_frame_equal(parents(file), parents(HERD))


def test_six_columns_are_not_always_a_fam_file(tmp_path):
    frame = HERD[~FOUNDER].assign(year=2001, sex=1, y=3)
    pd.testing.assert_frame_equal(parents(saved(tmp_path, frame)), parents(HERD[~FOUNDER]))
    with pytest.raises(InputError, match="animal '41' has the parents"):
        parents(saved(tmp_path, pd.concat([frame, frame[:1].assign(sire="2")])))


def test_a_fam_file_may_have_more_columns_and_sexes_with_a_point(tmp_path):
    frame = plink(HERD, "F1").assign(sex=1.0, more="")
    pd.testing.assert_frame_equal(parents(saved(tmp_path, frame, sep="\t")), parents(HERD))


@pytest.mark.parametrize("names", ["FID IID PAT MAT", "#FID IID PID MID", "fid id father mother"])
def test_fid_before_the_id_is_not_the_father(tmp_path, names):
    file = saved(tmp_path, plink(HERD, NUMBER % 7), header=[*names.split(), "SEX", "PHENO"])
    pd.testing.assert_frame_equal(parents(file), parents(HERD))


def test_fid_after_the_id_is_the_father():
    found = parents(HERD.set_axis(["IID", "FID", "MID"], axis=1))
    pd.testing.assert_frame_equal(found, parents(HERD))


TRIO = table([("child", "father", "mother"), ("father", 0, 0), ("mother", 0, 0)])
TRIOS = pd.concat([plink(TRIO, f"F{k}") for k in range(5)], ignore_index=True)
PEOPLE = pd.DataFrame({"FID": TRIOS["family"], "id": TRIOS["id"], "weight": np.sin(range(15))})
PLINK = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO"]


@pytest.mark.parametrize("header", [False, PLINK])
def test_ids_that_repeat_across_families(tmp_path, header):
    file = saved(tmp_path, TRIOS, header=header)
    with pytest.raises(InputError, match='family = "FID"'):
        parents(file)
    records = PEOPLE.assign(mother=TRIOS["dam"])
    model = {"fixed": "1", "random": {"g": {"pedigree": True}, "m": {"by": "mother"}}}
    found = read(tmp_path, records, file, model, time=None, family="FID")
    assert len(found.pedigree) == found.frame["id"].nunique() == 15
    child = found.pedigree.to_frame().set_index("id").loc["F3:child"]
    assert child.tolist() == ["F3:father", "F3:mother"]
    assert found.frame["mother"].dropna().tolist() == [f"F{k}:mother" for k in range(5)]


FAMILIES = TRIOS.iloc[:, :4]


def test_records_of_one_id_in_two_families_are_pointed_out(tmp_path):
    model = {"fixed": "1", "random": {"subject": {}}}
    with pytest.warns(InputWarning, match='family = "FID"'):
        read(tmp_path, PEOPLE, None, model, time=None)


def test_a_column_that_would_settle_conflicting_rows_is_offered():
    frame = FAMILIES.rename(columns={"family": "herd"})
    frame.loc[0, "dam"] = "0"
    with pytest.raises(InputError, match=r'has the parents.*family = "herd"'):
        parents(frame)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FAMILIES.assign(family=FAMILIES["family"].mask(FAMILIES.index == 4)), "row 4: the family"),
        (FAMILIES.drop(columns="family"), "no column 'family'"),
        (plink(table([("b:c", 0, 0), ("c", 0, 0)]), ["a", "a:b"]), "both be called 'a:b:c'"),
    ],
)
def test_faults_of_families(frame, message):
    with pytest.raises(InputError, match=message):
        parents(frame, family="family")


def test_a_parent_in_another_family_is_pointed_out():
    with pytest.warns(InputWarning, match="only in another family"):
        parents(plink(HERD, NUMBER % 2), family="family")


def test_rows_that_differ_in_another_column_are_not_plainly_duplicates():
    frame = pd.concat([HERD.assign(born=YEAR), HERD[50:52].assign(born=1990)], ignore_index=True)
    with pytest.warns(
        InputWarning, match=r"row 200: '51' .* row 50, but differs in 'born'.* 2 ids"
    ):
        assert len(parents(frame)) == 200
    assert len(parents(frame.assign(born=frame["born"].replace(1990, np.nan)))) == 200


@pytest.mark.parametrize("again", [False, True])
def test_repeated_records_may_carry_their_parents(tmp_path, again):
    records = pd.concat([HERD.assign(age=k, weight=np.sin(NUMBER + k)) for k in (1, 2)])
    found = read(tmp_path, records, records.copy() if again else None, {"fixed": "1"})
    assert (len(found.frame), len(found.pedigree)) == (400, 200)


@pytest.mark.parametrize("header", [True, False])
def test_tabs_are_found_below_many_founders_with_spaces_in_their_ids(tmp_path, header):
    frame = ("Lot " + herd(size=300, generations=2)).replace("Lot 0", "")
    for rows in (frame, frame[280:]):
        found = parents(saved(tmp_path, rows, sep="\t", header=header))
        pd.testing.assert_frame_equal(found, parents(rows))
