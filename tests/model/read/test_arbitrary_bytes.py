"""Whatever a file holds, the readers answer with data or with InputError."""

import contextlib
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import PEDIGREE, RECORDS, read

from remlbench.model.errors import InputError
from remlbench.model.read.model_files import load_model
from remlbench.studies.plan.study import load_study

pytestmark = pytest.mark.filterwarnings("error", "ignore::remlbench.model.errors.InputWarning")

MODEL = b"""[data]\nrecords = "r.csv"\nmissing = [0]\nwide = { a = 1 }\ntime = "t"
[model]\nfixed = "x"\n[model.random.g]\nrank = 1\n[model.residual]\nvariance = { degree = 1 }\n"""
STUDY = b"""seed = 1\n[design]\npedigree = { kind = "half-sib", sires = 5, progeny = 2 }
[truth.residual]\ncovariance = 1.0\n[estimators.ai]\n[grid]\n"design.pedigree.sires" = [2, 3]\n"""
PIECES = [bytes([b]) for b in b",;\t |\n\r\"'#.-+0159eE*=[]{}\0\xff\xe9"]
PIECES += [b"NA", b"inf", b"id", b"sire", b"dam", b"weight", b"1,234", b"1e+400", b"sep=", b"PAR1"]
PIECES += [b"PK\3\4", b"\x1f\x8b", b"\xff\xfe", b"\xef\xbb\xbf", "−²٣\u2028".encode()]
noise = st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map(b"".join)


def packed(text):
    frame, book = pd.read_csv(io.StringIO(text)), io.BytesIO()
    frame.to_excel(book, index=False)
    return [gzip.compress(text.encode(), mtime=0), frame.to_parquet(), book.getvalue()]


def plain(text):
    body = text.split("\n", 1)[1]
    forms = [text, body, text.replace(",", ";").replace(".", ","), text.replace(",", " ")]
    return [form.encode() for form in forms]


@st.composite
def damaged(draw, originals):
    """Random bytes alone rarely get past the header, so most are put into a good file."""
    content = bytearray(draw(st.sampled_from([b"", *originals])))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.sampled_from([0, 1, 1, 3, 20, 10_000]))] = draw(noise)
    return bytes(content)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bytes")


OPTIONS = [{}, {}, {"columns": ["id", "age", "sex", "weight"]}, {"wide": True}, {"decimal": ","}]


@settings(max_examples=400)
@given(damaged(plain(RECORDS) * 2 + packed(RECORDS)), st.sampled_from(OPTIONS))
def test_records(folder, content, options):
    with contextlib.suppress(InputError):
        assert np.isfinite(read(folder, content, **options).frame[["age", "weight"]]).all(axis=None)


@settings(max_examples=300)
@given(damaged(plain(PEDIGREE) * 2 + packed(PEDIGREE)))
def test_pedigrees(folder, content):
    with contextlib.suppress(InputError):
        pedigree = read(folder, pedigree=content).pedigree
        assert len(set(pedigree.ids)) == len(pedigree)
        assert {"4", "5", "12"} <= set(pedigree.ids)


@settings(max_examples=200)
@given(damaged([MODEL]))
def test_model_files(folder, content):
    (folder / "model.toml").write_bytes(content)
    with contextlib.suppress(InputError):
        assert load_model(folder / "model.toml").data.records.is_absolute()


@settings(max_examples=200)
@given(damaged([STUDY]))
def test_study_files(folder, content):
    (folder / "study.toml").write_bytes(content)
    with contextlib.suppress(InputError):
        assert load_study(folder / "study.toml").replicates > 0
