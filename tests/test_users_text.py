"""Names and ids from a user's file stay text in everything that `fit` writes."""

import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

TRAIT, TERM = "=<script>alert(1)</script>", "<img src=x>"
MODEL = f"""
[data]
records = "records.csv"
subject = "id"
[model]
response = "{TRAIT}"
[model.random."{TERM}"]
pedigree = true
"""


@pytest.mark.slow
def test_markup_is_escaped_in_html_and_formulas_are_shielded_in_csv(tmp_path):
    rng = np.random.default_rng(0)
    sire = np.arange(60) % 6
    records = {"id": [f"@{k}" for k in range(60)], "sire": [f"={s}+1" for s in sire], "dam": 0}
    records[TRAIT] = rng.normal(size=6)[sire] / 2 + rng.normal(size=60)
    pd.DataFrame(records).to_csv(tmp_path / "records.csv", index=False)
    (tmp_path / "model.toml").write_text(MODEL)
    outputs = ["--report", "r.html", "--fixed-effects", "f.csv", "--breeding-values", "b.csv"]
    command = [sys.executable, "-m", "remlbench", "fit", "model.toml", *outputs]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;img src=x&gt;" in page
    assert TERM not in page
    assert "<script>alert" not in page
    for name in ("f.csv", "b.csv"):
        with (tmp_path / name).open() as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert f"'{TRAIT}" in cells
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
