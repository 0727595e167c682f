"""Model files as editors save them."""

import pytest

from remlbench.model.errors import InputError
from remlbench.model.read.model_files import load_model

MODEL = '# Größe\n[data]\nrecords = "sub/r.csv"\n\n[model]\nresponse = "größe"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_and_line_end_gives_the_same_model(tmp_path, encoding, ending):
    (tmp_path / "m.toml").write_bytes(MODEL.replace("\n", ending).encode(encoding))
    loaded = load_model(tmp_path / "m.toml")
    assert (loaded.model.response, loaded.data.records) == ("größe", tmp_path / "sub/r.csv")


def test_a_windows_path_finds_its_file(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/r.csv").touch()
    (tmp_path / "m.toml").write_text("[data]\nrecords = 'sub\\r.csv'\n")
    assert load_model(tmp_path / "m.toml").data.records == tmp_path / "sub/r.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "m.toml is empty"),
        ('[data]\nrecords = "C:\\Users\\r.csv"', "line 2.*forward slashes"),
        ('[data]\nrecords = "data\\records.csv"', "forward slashes"),
        ("[data]\nrecords = “r.csv”", "straight quotes"),
        ("[data]\nrecords = r.csv", "between quotes"),
        ("[data]\ninbreeding = False", "lower case"),
        ('[data]\nrecords = "r"\npedigre = "p"', "m.toml: data: .*Did you mean 'pedigree'"),
        ("[data]\nrecords = 3", "file name or a pandas DataFrame"),
        ('[data]\nrecords = "r"\nencoding = "klingon"', "unknown encoding"),
        ('[data]\nrecords = "r"\nwide = true', "'wide' needs 'time'"),
        ("[model]\nresponse = 'y'", "'data' is missing"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_faulty_model_file_gets_its_cure(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.toml")


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "model.toml").touch()
    with pytest.raises(InputError, match=r"no such file. Did you mean 'model.toml'"):
        load_model(tmp_path / "modle.toml")
