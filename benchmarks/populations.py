"""The simulated populations of the benchmarks, as study tables."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bed_reader import create_bed

from remlbench.simulate.files.export import write_replicate
from remlbench.studies.plan.study import load_study
from remlbench.studies.run.replay import open_scenario

Table = dict[str, Any]


def _study(design: Table, genetic: Any, residual: Any, **others: Any) -> Table:
    truth = {
        "random": {"genetic": {"pedigree": True, "covariance": np.asarray(genetic).tolist()}},
        "residual": {"covariance": np.asarray(residual).tolist()},
    }
    return {"seed": 1, "design": design, "truth": truth, **others}


def half_sibs(traits: int, sires: int = 100, progeny: int | Table = 10, **more: Any) -> Table:
    """Heritability 0.4 for one trait. With five, about half the maxima are on the boundary."""
    design = {
        "pedigree": {"kind": "half-sib", "sires": sires, "progeny": progeny},
        "traits": [f"y{i + 1}" for i in range(traits)],
        **more,
    }
    if traits == 1:
        return _study(design, [[0.4]], [[0.6]])
    return _study(design, 0.21 + 0.09 * np.eye(traits), 0.21 + 0.49 * np.eye(traits))


def unequal(traits: int, **more: Any) -> Table:
    """100 half-sib families of 2 to 18. `more` are further keys of the design."""
    return half_sibs(traits, progeny={"min": 2, "max": 18}, **more)


def selected() -> Table:
    """Four generations of 500, from the best 25 sires and 125 dams of the one before."""
    sizes = {"generations": 4, "size": 500, "sires": 25, "dams": 125}
    return _study({"pedigree": {"kind": "random-mating", **sizes, "selection": {}}}, 0.3, 0.7)


def livestock(animals: int) -> Table:
    """Ten overlapping generations, with 200 progeny a sire and 100 animals a group.

    Groups lie within generations, so that fitting both leaves aliased columns to be found.
    """
    size = animals // 10
    pedigree = {
        "kind": "random-mating",
        "generations": 10,
        "size": size,
        "sires": max(size // 200, 2),
        "dams": size // 2,
        "overlap": 2,
    }
    group = {"levels": max(size // 100, 1), "within": "generation"}
    design = {"pedigree": pedigree, "columns": {"group": group}}
    return _study(design, 0.3, 0.7, model={"fixed": "group + C(generation) + sex"})


def beef_herd(share: float) -> Table:
    """8,044 animals and about 20,171 records of four traits on heifers and four on bulls.

    The counts are those of Meyer and Kirkpatrick (2005); the matings and the truth are assumed.
    `share` scales them all.
    """

    def scaled(*counts: int) -> list[int]:
        return [max(round(count * share), 1) for count in counts]

    heifers, bulls = ([f"{t}_{sex}" for t in ("p8", "rib", "ema", "imf")] for sex in "hb")
    pedigree = {
        "kind": "random-mating",
        "generations": 4,
        "size": scaled(2400, 1070, 1070, 1065),
        "sires": scaled(139, 50, 50, 50),
        "dams": scaled(2300, 1000, 1000, 1000),
        "overlap": 4,
        "females": 0.42,
    }
    groups = dict(zip(("female", "male"), scaled(57, 117), strict=True))
    design = {
        "pedigree": pedigree,
        "traits": heifers + bulls,
        "sex_limited": {"female": heifers, "male": bulls},
        "missing": {"imf_h": 0.32, "imf_b": 0.46},
        "columns": {"group": {"levels": groups, "within": "sex"}, "age": {"range": [400, 700]}},
    }
    traits = [[1, 0.85, 0.2, 0.6], [0.85, 1, 0.2, 0.6], [0.2, 0.2, 1, 0.1], [0.6, 0.6, 0.1, 1]]
    genetic = 0.35 * np.kron([[1, 0.7], [0.7, 1]], traits)
    residual = 0.65 * np.kron(np.eye(2), traits)
    return _study(design, genetic, residual, model={"fixed": "group + poly(age, 2)"})


def write_files(study: Table, folder: Path) -> Path:
    """Write the first replicate, and return its model file."""
    scenario, bench = open_scenario(load_study(study), scenario=0, replicate=0)
    write_replicate(folder, bench.replicate(0), scenario.setup.model, bench.population.truth)
    return folder / "model.toml"


def write_genotyped(folder: Path, individuals: int, markers: int) -> Table:
    """A model of unrelated individuals with h² = 0.5. The markers are written one at a time."""
    rng, ids = np.random.default_rng(1), [f"i{i}" for i in range(individuals)]
    frequencies = rng.uniform(0.05, 0.95, markers)
    effects = rng.normal(size=markers) / np.sqrt(2 * frequencies @ (1 - frequencies))
    y, bed = rng.normal(size=individuals), folder / "markers.bed"
    with create_bed(bed, individuals, markers, {"iid": ids}) as file:
        for p, effect in zip(frequencies, effects, strict=True):
            dosages = rng.binomial(2, p, individuals).astype(np.int8)
            file.write(dosages)
            y += effect * dosages
    data = {"records": pd.DataFrame({"id": ids, "y": y}), "subject": "id"}
    data["relationships"] = {"G": {"markers": bed}}
    return {"data": data, "model": {"random": {"genetic": {"relationship": "G"}}}}
