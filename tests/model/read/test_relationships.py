"""Markers and matrices in every form give the same relationship, matched by id."""

import gzip

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from random_relationships import genomic
from scipy import sparse

import remlbench
from remlbench import InputError, InputWarning
from remlbench.cli import main
from remlbench.model.data import Data
from remlbench.model.design import Design
from remlbench.model.read.records import read_records
from remlbench.model.read.relationships import markers as marker_files
from remlbench.model.spec import Model

RNG = np.random.default_rng(0)
IDS = [str(i) for i in RNG.permutation(np.arange(101, 113))]
DOSAGES = RNG.integers(3, size=(12, 40)).astype(float)
DOSAGES[3, 5] = DOSAGES[7, 0] = np.nan
MARKERS = pd.DataFrame(DOSAGES, IDS, [f"snp{j}" for j in range(40)]).rename_axis("id")
G = pd.DataFrame(genomic(DOSAGES), IDS, IDS)
K = G + 0.5 * np.eye(12)
RECORDS = pd.DataFrame({"id": sorted(IDS)[:10], "y": RNG.normal(size=10)})
MODEL = {"random": {"genetic": {"relationship": "R"}}}


def data_with(table, records=RECORDS, **keys):
    return {"records": records, "subject": "id", "relationships": {"R": table}, **keys}


def matrix_of(table, **keys):
    records = read_records(Data.parse(data_with(table, **keys)), Model.parse(MODEL))
    Design(records, Model.parse(MODEL))
    found = records.relationship("R")
    return found.among(found.find(IDS))


def saved(folder, text, name="file.txt"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def bed(folder):
    to_bed(folder / "m.bed", DOSAGES, {"iid": IDS, "fid": ["F"] * 12}, num_threads=1)
    return folder / "m.bed"


def raw_of_plink(frame):
    first = {"FID": "F", "IID": IDS, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9}
    return pd.DataFrame(first, frame.index).join(frame).to_csv(sep=" ", index=False, na_rep="NA")


def digits(frame):
    rows = frame.fillna(5).astype(int).astype(str).sum(axis=1)
    return "".join(f"{label}   {row}\n" for label, row in rows.items())


MARKER_TEXTS = {
    "csv": lambda f: f.to_csv(),
    "no header": lambda f: f.to_csv(header=False, sep=" ", na_rep="NA"),
    "as R writes it": lambda f: f.to_csv(sep=" ", na_rep="NA").removeprefix("id "),
    "unnamed ids": lambda f: f.rename_axis(None).to_csv(sep=";", decimal=","),
    "numbered markers": lambda f: f.set_axis(range(1, 41), axis=1).to_csv(sep="\t"),
    "shuffled": lambda f: gzip.compress(f.iloc[::-1, ::-1].to_csv().encode()),
    "ids last": lambda f: f.reset_index().iloc[:, ::-1].to_csv(index=False),
    "empty sides": lambda f: "".join(f",{line},\n" for line in f.to_csv().splitlines()),
    "raw": raw_of_plink,
    "digits": digits,
}


@pytest.mark.parametrize("form", MARKER_TEXTS)
def test_a_table_of_dosages(form, tmp_path):
    found = matrix_of({"markers": saved(tmp_path, MARKER_TEXTS[form](MARKERS))})
    np.testing.assert_allclose(found, G, atol=1e-12)


@pytest.mark.parametrize("in_memory", [0, 10**6])
def test_plink_files(in_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(marker_files, "MOST_IN_MEMORY", in_memory)
    np.testing.assert_allclose(matrix_of({"markers": bed(tmp_path)}), G, atol=1e-12)


def test_markers_from_python():
    for table in (
        {"markers": MARKERS},
        {"markers": MARKERS.reset_index()},
        {"markers": MARKERS.set_axis([int(i) for i in IDS]).fillna(9), "missing": 9},
        {"markers": DOSAGES, "ids": np.array(IDS, int)},
    ):
        np.testing.assert_allclose(matrix_of(table), G, atol=1e-12)


def test_rare_alleles_can_be_left_out():
    p = np.nanmean(DOSAGES, axis=0) / 2
    kept = np.minimum(p, 1 - p) >= 0.375
    assert 5 < kept.sum() < 35
    found = matrix_of({"markers": MARKERS, "min_frequency": 0.375})
    np.testing.assert_allclose(found, genomic(DOSAGES[:, kept]), atol=1e-12)


def triplets(frame, part=np.tril):
    i, j = np.nonzero(part(np.ones(frame.shape)))
    return pd.DataFrame({"a": frame.index[i], "b": frame.index[j], "value": frame.to_numpy()[i, j]})


MATRIX_TEXTS = {
    "csv": lambda f: f.to_csv(),
    "named ids": lambda f: f.rename_axis("animal").to_csv(sep=";", decimal=","),
    "columns in another order": lambda f: f.iloc[:, ::-1].to_csv(),
    "as R writes it": lambda f: f.to_csv(sep=" ").lstrip(),
    "with R's names": lambda f: f.add_prefix("X").to_csv(),
    "ids in the header alone": lambda f: f.to_csv(index=False),
    "ids in a column alone": lambda f: f.to_csv(header=False, sep="\t"),
    "trailing commas": lambda f: f.to_csv(lineterminator=",\n"),
    "triplets with trailing commas": lambda f: triplets(f).to_csv(
        index=False, lineterminator=",\n"
    ),
    "one triangle": lambda f: f.where(np.tri(12, dtype=bool)).to_csv(),
    "triplets": lambda f: triplets(f).to_csv(index=False),
    "upper triplets": lambda f: triplets(f, np.triu).to_csv(index=False, header=False, sep=" "),
    "all triplets": lambda f: triplets(f, np.asarray).iloc[::-1].to_csv(index=False),
}


@pytest.mark.parametrize("form", MATRIX_TEXTS)
def test_a_matrix_and_an_inverse(form, tmp_path):
    found = matrix_of({"matrix": saved(tmp_path, MATRIX_TEXTS[form](G))})
    np.testing.assert_allclose(found, G, atol=1e-12)
    text = MATRIX_TEXTS[form](pd.DataFrame(np.linalg.inv(K), IDS, IDS))
    found = matrix_of({"matrix": saved(tmp_path, text), "inverse": True})
    np.testing.assert_allclose(found, K, atol=1e-12)


def gcta(folder, cut=0):
    saved(folder, "".join(f"F\t{label}\n" for label in IDS), "g.grm.id")
    raw = G.to_numpy()[np.tril_indices(12)].astype("<f4").tobytes()
    return saved(folder, raw[: len(raw) - cut], "g.grm.bin")


def test_gctas_binary_form_and_bare_numbers_with_a_file_of_ids(tmp_path):
    np.testing.assert_allclose(matrix_of({"matrix": gcta(tmp_path)}), G, atol=1e-6)
    bare = saved(tmp_path, G.to_csv(index=False, header=False, sep="\t"))
    np.testing.assert_allclose(matrix_of({"matrix": bare, "ids": tmp_path / "g.grm.id"}), G)


def test_matrices_from_python():
    for table in (
        {"matrix": K},
        {"matrix": K.reset_index(names="id")},
        {"matrix": triplets(K)},
        {"matrix": K.to_numpy(), "ids": IDS},
        {"matrix": sparse.csr_array(np.linalg.inv(K)), "ids": IDS, "inverse": True},
    ):
        np.testing.assert_allclose(matrix_of(table), K, atol=1e-12)


@pytest.mark.parametrize("inverse", [False, True])
def test_a_sparse_matrix_stays_sparse(inverse):
    ids = IDS + [f"other{i}" for i in range(30_000)]
    values = sparse.block_diag(
        [np.linalg.inv(K) if inverse else K.to_numpy(), sparse.eye_array(30_000)]
    )
    np.testing.assert_allclose(matrix_of({"matrix": values, "ids": ids, "inverse": inverse}), K)


def test_a_singular_matrix_that_was_rounded_fits_alike_on_every_engine():
    records = pd.concat(
        [RECORDS.assign(y=RECORDS["y"] + shift) for shift in RNG.normal(size=(3, 10))]
    )
    model = {"data": data_with({"matrix": G.round(4)}, records), "model": MODEL}
    found = [remlbench.fit(model, engine=engine).loglik for engine in ("dense", "sparse", "direct")]
    assert np.ptp(found) < 1e-3


def changed(frame, row, column, value):
    frame = frame.copy()
    frame.iloc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            {"markers": MARKERS.drop("103")},
            "'R' lacks 1 of the 10 recorded ids: '103'.*drop_absent",
        ),
        ({"markers": MARKERS.rename(lambda x: f"0{x}")}, "It has '0101' for '101'"),
        ({"markers": changed(MARKERS, 2, 4, 9)}, r"'snp4' is 9.*set missing = \[9\]"),
        ({"markers": MARKERS - 1}, "coded −1, 0 and 1"),
        ({"markers": MARKERS.assign(snp1="AA")}, "'snp1' holds 'AA'.*counts one allele"),
        ({"markers": pd.concat([MARKERS, MARKERS[:1]])}, "is there more than once"),
        ({"markers": MARKERS * 0 + 2}, "no marker that varies"),
        ({"markers": DOSAGES}, "needs 'ids'"),
        ({"markers": DOSAGES, "ids": IDS[1:]}, "12 rows, and 'ids' has 11"),
        ({"matrix": changed(K, 0, 1, 0.9)}, "not symmetric: it has 0.9 for"),
        ({"matrix": triplets(changed(K, 0, 1, 0.9), np.asarray)}, "It is not symmetric"),
        (
            {"matrix": G - 0.2 * np.eye(12)},
            "not positive semi-definite: its smallest eigenvalue is -0.2",
        ),
        ({"matrix": G - 0.2 * np.eye(12), "inverse": True}, "not positive definite"),
        ({"matrix": K.iloc[:, 2:]}, "12 rows and 11 columns"),
        ({"matrix": K.rename(columns={"103": "x"})}, "'103' has a row but no column"),
        ({"matrix": triplets(K)[1:]}, "no line gives the diagonal element"),
        ({"matrix": pd.DataFrame(K.to_numpy())}, "has no ids"),
        ({"matrix": K, "markers": MARKERS}, "either 'markers' or a 'matrix'"),
        ({"matrix": K, "base": "R"}, "in a circle"),
        ({"matrix": K, "base": "aditive"}, "Did you mean 'additive'"),
    ],
)
def test_a_fault_is_named(table, message):
    with pytest.raises(InputError, match=message):
        matrix_of(table)


def test_binary_files_that_are_cut_short_or_alone(tmp_path):
    with pytest.raises(InputError, match=r"12 individuals of its .grm.id need 312.*cut short"):
        matrix_of({"matrix": gcta(tmp_path, cut=4)})
    path = bed(tmp_path)
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InputError, match=r"118 bytes.*need 123. It is cut short"):
        matrix_of({"markers": path})
    path.with_suffix(".bim").unlink()
    with pytest.raises(InputError, match=r"needs m.bim beside it"):
        matrix_of({"markers": path})
    with pytest.raises(InputError, match="no such file"):
        matrix_of({"markers": tmp_path / "absent.bed"})


def test_lines_coded_0_and_1_are_questioned():
    with pytest.warns(InputWarning, match="double them"):
        matrix_of({"markers": MARKERS.clip(upper=1)})


def test_the_records_of_the_absent_can_be_left_out():
    table = {"matrix": K.drop(index="103", columns="103"), "drop_absent": True}
    fit = remlbench.fit({"data": data_with(table), "model": MODEL})
    others = RECORDS[RECORDS["id"] != "103"]
    alone = remlbench.fit({"data": data_with({"matrix": K}, others), "model": MODEL})
    assert (fit.records, fit.loglik) == (9, pytest.approx(alone.loglik))


def test_the_genotyped_that_the_pedigree_lacks_become_founders():
    pedigree = pd.DataFrame({"id": sorted(IDS)[:11], "sire": ["a", "b"] * 5 + ["a"], "dam": None})
    with pytest.warns(InputWarning, match="1 of the 12 animals in 'R'.*founders: '112'"):
        found = matrix_of({"markers": MARKERS, "base": "additive"}, pedigree=pedigree)
    np.testing.assert_allclose(found, G, atol=1e-12)


def test_a_term_called_dominance_on_the_pedigree_is_questioned():
    pedigree = pd.DataFrame({"id": IDS, "sire": ["a", "b"] * 6, "dam": ["c", "d", "e"] * 4})
    data = {"records": RECORDS, "subject": "id", "pedigree": pedigree}
    with pytest.warns(InputWarning, match='write relationship = "dominance"'):
        remlbench.fit({"data": data, "model": {"random": {"dominance": {"pedigree": True}}}})
    pedigree.loc[len(pedigree)] = "c", "a", "z"
    with pytest.warns(InputWarning, match="assumes no inbreeding"):
        remlbench.fit({"data": data, "model": {"random": {"d": {"relationship": "dominance"}}}})


def test_the_command_says_what_the_mean_diagonal_means(tmp_path, capsys):
    (2 * K).to_csv(tmp_path / "k.csv")
    RECORDS.to_csv(tmp_path / "records.csv", index=False)
    text = """
        data = { records = "records.csv", subject = "id", relationships.R.matrix = "k.csv" }
        model.random.genetic = { relationship = "R", covariance = 1, hold = ["covariance"] }
        model.residual = { covariance = 1, hold = ["covariance"] }
    """
    assert main(["fit", str(saved(tmp_path, text, "model.toml"))]) == 0
    d = 2 * np.diag(K.loc[RECORDS["id"], RECORDS["id"]]).mean()
    printed = " ".join(capsys.readouterr().out.split())
    assert f"The mean diagonal of R is {d:.3g}" in printed and f"h2 is {d / (d + 1):.3f}" in printed
