"""The tree keeps the shape that the page on the architecture describes."""

import re
from collections import Counter
from pathlib import Path

from remlbench.estimators.catalogue import BUILT_IN

ROOT = Path(__file__).parents[1]
FLOORS = ("model", "simulate", "estimators", "studies", "reports")


def test_the_methods_folder_holds_the_listed_estimators_and_nothing_else():
    folder = ROOT / "estimators" / "methods"
    found = {path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.rglob("*.py")}
    assert found - {"__init__"} == set(BUILT_IN)


def test_no_folder_is_a_hall():
    modules = [path for floor in FLOORS for path in (ROOT / floor).rglob("[!_]*.py")]
    assert Counter(path.parent for path in modules).most_common(1)[0][1] <= 15


def test_the_page_names_files_that_exist():
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text("utf-8")
    paths = re.findall(rf"`((?:{'|'.join(FLOORS)}|tests)/[a-z_/.]*)`", page)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []
