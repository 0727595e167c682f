"""LaTeX tables compile, and show the characters of the names."""

import shutil
import subprocess
import unicodedata
from pathlib import Path

import pytest

import remlbench
from remlbench.reports.tables.formats import Column, Table
from remlbench.reports.tables.latex import escaped

GREEK = "".join(c for c in map(chr, range(0x386, 0x3CF)) if c.isalpha()) + "ϵϑϕϖϱϰϒ"
EVERYDAY = "±−×·≤≥≠≈²³⁻₁½µΩ°℃‰€£…–—“”«»→ âéíöüñçåøßłčřšőğıąęșðþ ÉÖÅØŁİ"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("σ²ₐ", r"$\sigma$\textsuperscript{2}\textsubscript{a}"),
        ("µ ≤ −Ω", r"$\mu$ $\leq$ $-$$\Omega$"),
        ("Βάρος", r"$\mathrm{B}$$\acute{\alpha}$$\rho$$o$$\varsigma$"),
        ("θ\u0302", r"$\hat{\theta}$"),
        ("Größe día", r"Gr\"{o}\ss{}e d\'{\i}a"),
        ("a\u0302ge", r"\^{a}ge"),
        ("2½", r"2$\frac{1}{2}$"),
        ("a---b", "a-{}-{}-b"),
    ],
)
def test_a_character_becomes_its_command(text, latex):
    assert escaped(text) == latex


def test_each_small_greek_letter_gets_the_command_of_its_name():
    for letter in set("αβγδεζηθικλμνξοπρστυφχψω") - {"ο"}:
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        assert escaped(letter) in (f"$\\{name}$", f"$\\var{name}$")


def test_everyday_characters_and_those_of_our_reports_need_no_stand_in():
    sources = (Path(remlbench.__file__).parent / "reports").rglob("*.py")
    ours = {c for path in sources for c in path.read_text("utf-8")}
    assert not [c for c in {*GREEK, *EVERYDAY, *ours} if not escaped(c).isascii()]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_a_table_of_any_characters_compiles_with_booktabs_alone(tmp_path):
    codes = [*range(0x500), *range(0x1D00, 0x2300), *range(0xFB00, 0xFB07), 0x1D6FC, 0x1F404]
    every = "".join(map(chr, codes)) + "体重♀♂ θ\u0302 x\u0304 %\u0301 \\\u0308"
    names = [GREEK, EVERYDAY, *(every[k : k + 8] for k in range(0, len(every), 8))]
    Table([Column("name", "Δ名", names)], caption=every).save(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\tracinglostchars=3"
        r"\begin{document}\input{table}\input{table}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert (tmp_path / "paper.pdf").exists()
