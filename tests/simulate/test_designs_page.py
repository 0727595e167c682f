import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from populations import animal_model, build, draws, one

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "designs.md"


def test_the_examples_in_the_manual_simulate_what_they_say():
    blocks = re.findall(r"```toml\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    first, columns, real, genome, some, qtl, groups, *rest = map(tomllib.loads, blocks)
    sites, fixed, cows, scans = rest
    frame, _ = one(first["design"] | columns["design"], first["truth"] | fixed["truth"])
    assert frame["pen"].nunique() == 60 and frame["y"].mean() > 100
    assert len(one(cows["design"])[0]) == 3320
    frame, _ = one(scans["design"], animal_model(np.eye(4).tolist(), np.eye(4).tolist()))
    assert frame["fat_h"].count() == 2335
    assert one(sites["design"], sites["truth"])[0]["site"].nunique() == 3
    trio = pd.DataFrame({"id": ["lamb"], "sire": ["ram"], "dam": ["ewe"]})
    assert one(real["design"], data={"pedigree": trio})[0]["id"].tolist() == ["lamb"] * 3
    population = build(genome["design"] | some["design"], genome["truth"] | qtl["truth"])[0]
    assert len(draws(population, 1)[0].records.named["H"].own) == 120
    assert one(groups["design"], groups["truth"])[0]["y"].mean() > 0.25
