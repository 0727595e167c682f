"""remlbench and another program on the same model and the same records."""

import shutil
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import remlbench
from benchmarks import gemma, peers
from benchmarks.measure import Absent, Setting, Speed, converged, median_seconds, timed
from benchmarks.populations import Table, unequal, write_files
from remlbench.estimators.driver import estimate
from remlbench.estimators.settings import Settings
from remlbench.model.data import Data
from remlbench.model.read.pedigree.source import find_lineage
from remlbench.model.status import CONVERGED

OUR_REPEATS = 21


def _beside(
    seconds: float, fit: remlbench.Fit, task: str, needs: Sequence[str], folder: Path, repeats: int
) -> Speed:
    return _against(seconds, fit, partial(peers.run, task, needs, folder, repeats))


def _against(seconds: float, fit: remlbench.Fit, run: Callable[[], dict[str, Any]]) -> Speed:
    try:
        peer = run()
    except Absent as absent:
        return Speed(seconds, note=str(absent))
    loglik = peer["loglik"] if "loglik" in peer else fit.problem.loglik(peer["estimates"])
    return Speed(seconds, peer["seconds"], abs(fit.loglik - loglik))


def _from_files(setting: Setting, model: Path | dict) -> tuple[float, remlbench.Fit]:
    seconds = median_seconds(lambda: remlbench.fit(model), setting.repeats(OUR_REPEATS))
    return seconds, converged(remlbench.fit(model))


def reference_case(
    setting: Setting, case: str, task: str, needs: Sequence[str], repeats: int
) -> Speed:
    """From files to estimates with standard errors."""
    ours = _from_files(setting, setting.case(case))
    return _beside(*ours, task, needs, setting.file("data"), setting.repeats(repeats))


def holstein_inverse(setting: Setting) -> Speed:
    """From the pedigree file to A⁻¹. The gap is that of log|A| / 2, which is part of log L."""
    file = setting.file("data", "holstein_pedigree.csv")

    def work() -> Any:
        pedigree = find_lineage(Data(pedigree=file, subject="id")).pedigree(inbreeding=True)
        return pedigree.inverse(), pedigree.logdet

    seconds = median_seconds(work, setting.repeats(OUR_REPEATS))
    try:
        peer = peers.run("holstein_inverse", ["nadiv"], file.parent, setting.repeats(5))
    except Absent as absent:
        return Speed(seconds, note=str(absent))
    return Speed(seconds, peer["seconds"], abs(work()[1] - peer["logdet"]) / 2)


def holstein_iterations(setting: Setting) -> Speed:
    """From equations that are set up to estimates with standard errors."""
    fit = converged(remlbench.fit(setting.case("holstein-repeatability")))
    design, y, settings = fit.problem.design, fit.problem.y, Settings()
    seconds = median_seconds(
        lambda: estimate(remlbench.Problem(design, y), settings), setting.repeats(OUR_REPEATS)
    )
    needs = ("nadiv", "gremlin")
    return _beside(
        seconds, fit, "holstein_iterations", needs, setting.file("data"), setting.repeats(11)
    )


def _gryphon(setting: Setting) -> tuple[float, remlbench.Fit]:
    """The animals that have both traits, since GEMMA takes no others."""
    folder, traits = setting.scratch, ["bwt", "tarsus"]
    records = pd.read_csv(setting.file("data", "gryphon_records.csv"), dtype=str)
    complete = records.dropna(subset=traits)
    complete.head(200 if setting.quick else None).to_csv(folder / "records.csv", index=False)
    shutil.copyfile(setting.file("data", "gryphon_pedigree.csv"), folder / "pedigree.csv")
    files = {name: folder / f"{name}.csv" for name in ("records", "pedigree")}
    model = {
        "data": {**files, "subject": "animal"},
        "model": {"response": traits, "fixed": "C(sex)", "random": {"genetic": {"pedigree": True}}},
    }
    return _from_files(setting, model)


def gryphon_gemma(setting: Setting) -> Speed:
    seconds, fit = _gryphon(setting)
    peer = partial(gemma.run, fit.problem, "animal", setting.scratch, setting.repeats(11))
    return _against(seconds, fit, peer)


def gryphon_sommer(setting: Setting) -> Speed:
    needs = ("nadiv", "sommer")
    return _beside(*_gryphon(setting), "gryphon", needs, setting.scratch, setting.repeats(3))


def half_sibs_gemma(setting: Setting) -> Speed:
    seconds, fit = _from_files(setting, setting.case("half-sibs-rank-5"))
    peer = partial(gemma.run, fit.problem, "sire", setting.scratch, setting.repeats(11))
    return _against(seconds, fit, peer)


def mouse(setting: Setting) -> Speed:
    model = setting.file("more-cases", "related-mouse-cd8", "model.toml")
    seconds = median_seconds(lambda: remlbench.fit(model), setting.repeats(7))
    fit, bed = converged(remlbench.fit(model)), setting.file("data", "mouse.bed")
    peer = partial(gemma.from_markers, fit.problem, bed, setting.scratch, setting.repeats(3))
    return _against(seconds, fit, peer)


def mouse_replicate(setting: Setting, decomposed: bool = False) -> Speed:
    """New records for the same mice. log L is compared on one replicate that both fit."""
    data = {
        "records": setting.file("data", "mouse_records.csv"),
        "subject": "id",
        "relationships": {"G": {"markers": setting.file("data", "mouse.bed")}},
    }
    truth = {
        "random": {"genetic": {"relationship": "G", "covariance": 0.5}},
        "residual": {"covariance": 0.35},
    }
    study = {"data": data, "truth": truth, "model": {"response": "cd8"}}
    seconds = _a_replicate(setting, study, 2000)
    fit = converged(remlbench.replay(study, estimator="auto"))
    peer = partial(gemma.run, fit.problem, "id", setting.scratch, setting.repeats(7), decomposed)
    return _against(seconds, fit, peer)


def _a_replicate(setting: Setting, study: dict[str, Any], replicates: int) -> float:
    """The seconds of a whole study with `auto`, over its number of replicates."""
    study, replicates = study | {"estimators": {"auto": {}}}, 20 if setting.quick else replicates
    remlbench.run(study | {"replicates": 2}, workers=1)
    runs = [
        timed(lambda: remlbench.run(study | {"replicates": replicates}, workers=1))
        for _ in range(setting.repeats(3))
    ]
    statuses = set(runs[0][1].status.values.flat)
    if not statuses <= set(CONVERGED):
        raise RuntimeError(f"some fits did not converge: {sorted(statuses)}")
    return statistics.median(seconds for seconds, _ in runs) / replicates


def simulate_and_fit(
    setting: Setting, study: Table, replicates: int, task: str, peer: str, repeats: int
) -> Speed:
    """Seconds a replicate: of a whole study for remlbench, and of a bare loop for the peer."""
    seconds = _a_replicate(setting, study, replicates)
    return _beside(
        seconds, _example(setting, study), task, (peer,), setting.scratch, setting.repeats(repeats)
    )


def five_beside_one(setting: Setting) -> Speed:
    """The peer fits only one trait on such families, so no log L is compared."""
    seconds = _a_replicate(setting, unequal(5), 4000)
    fit, repeats = _example(setting, unequal(1)), setting.repeats(201)
    found = _beside(seconds, fit, "one_trait_lme4", ("lme4",), setting.scratch, repeats)
    return replace(found, gap=None)


def _example(setting: Setting, study: Table) -> remlbench.Fit:
    """Fit the first replicate, and write it and the truth where the peer reads them."""
    fit = converged(remlbench.fit(write_files(study, setting.scratch)))
    truth = study["truth"]
    for name, term in (("genetic", truth["random"]["genetic"]), ("residual", truth["residual"])):
        pd.DataFrame(term["covariance"]).to_csv(setting.scratch / f"{name}.csv", index=False)
    records = fit.problem.records[["id", *fit.problem.design.traits]].astype({"id": str})
    records.merge(fit.problem.pedigree).to_csv(setting.scratch / "example.csv", index=False)
    return fit


def insteval(setting: Setting, peer: str) -> Speed:
    """Students crossed with lecturers. The records come with lme4, which writes them out."""
    rows, file = 8000 if setting.quick else 0, setting.scratch / "insteval.csv"
    peers.write_insteval(file, rows)
    model = {
        "data": {"records": file, "subject": "s"},
        "model": {
            "fixed": "C(service) * C(dept)",
            "random": {"student": {"by": "s"}, "lecturer": {"by": "d"}},
        },
    }
    seconds = median_seconds(lambda: remlbench.fit(model), setting.repeats(3))
    fit = converged(remlbench.fit(model))
    return _beside(seconds, fit, f"insteval_{peer}", (peer,), setting.scratch, repeats=0)
