"""Every benchmark by name, with the words and the aim that its row shows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks import costs, scale
from benchmarks.measure import Load, Setting, Speed
from benchmarks.populations import Table, half_sibs, unequal
from benchmarks.side_by_side import (
    five_beside_one,
    gryphon_gemma,
    gryphon_sommer,
    half_sibs_gemma,
    holstein_inverse,
    holstein_iterations,
    insteval,
    mouse,
    mouse_replicate,
    reference_case,
    simulate_and_fit,
)


@dataclass(frozen=True)
class Comparison:
    """The aim is to be `faster` by a factor, or to cost `at_most` so many times the other."""

    work: str
    against: str
    measure: Callable[[Setting], Speed]
    faster: float | None = None
    at_most: float | None = None


@dataclass(frozen=True)
class Growth:
    work: str
    aim: str
    measure: Callable[[Setting, float], Load]


def _case(case: str, task: str, *needs: str, repeats: int) -> Callable[[Setting], Speed]:
    return partial(reference_case, case=case, task=task, needs=needs, repeats=repeats)


def _simulation(
    study: Table, replicates: int, task: str, repeats: int, peer: str = "lme4"
) -> Callable[[Setting], Speed]:
    sizes = {"replicates": replicates, "repeats": repeats}
    return partial(simulate_and_fit, study=study, task=task, peer=peer, **sizes)


SPEED = {
    "unequal-1": Comparison(
        "Simulate and fit one trait, 100 families of 2 to 18",
        "lme4 `refit`",
        _simulation(unequal(1), 20_000, "one_trait_lme4", repeats=201),
        faster=50,
    ),
    "unequal-1-gremlin": Comparison(
        "The same", "gremlin", _simulation(unequal(1), 20_000, "one_trait_gremlin", 51, "gremlin")
    ),
    "unequal-redrawn": Comparison(
        "The same, with new families for each replicate",
        "lme4 `lmer`",
        _simulation(unequal(1, redraw=True), 2000, "redrawn_lme4", repeats=201),
        faster=5,
    ),
    "unequal-5": Comparison(
        "Five traits on those families", "lme4 `refit` of one trait", five_beside_one, faster=3
    ),
    "unequal-missing": Comparison(
        "One fit of them, with 10% missing",
        "its factorisations and inversions",
        costs.factorising_share,
        at_most=1.5,
    ),
    "selection": Comparison(
        "Simulate and fit four generations of 500, with selection",
        "the fit alone",
        costs.under_selection,
        at_most=1.25,
    ),
    "insteval": Comparison(
        "73,421 ratings, students crossed with lecturers", "lme4", partial(insteval, peer="lme4")
    ),
    "insteval-glmmtmb": Comparison("The same", "glmmTMB", partial(insteval, peer="glmmTMB")),
    "holstein": Comparison(
        "Holstein repeatability model, files to estimates",
        "nadiv and gremlin",
        _case("holstein-repeatability", "holstein", "nadiv", "gremlin", repeats=5),
        faster=15,
    ),
    "holstein-inverse": Comparison("Its pedigree file to A⁻¹, alone", "nadiv", holstein_inverse),
    "holstein-fit": Comparison(
        "Files to estimates, when the peer is given A⁻¹",
        "gremlin",
        _case("holstein-repeatability", "holstein_fit", "nadiv", "gremlin", repeats=11),
    ),
    "holstein-iterations": Comparison(
        "Its iterations alone", "gremlin", holstein_iterations, faster=6
    ),
    "gryphon": Comparison("Gryphon, two traits, 683 rows", "GEMMA", gryphon_gemma, faster=10),
    "gryphon-sommer": Comparison("The same", "sommer `mmer`", gryphon_sommer, faster=100),
    "half-sibs": Comparison(
        "Five traits on half-sibs, files to estimates",
        "lme4",
        _case("half-sibs-rank-5", "half_sibs", "lme4", repeats=3),
        faster=20,
    ),
    "half-sibs-gemma": Comparison("The same", "GEMMA", half_sibs_gemma),
    "cattle": Comparison(
        "Cattle weights, Gaussian correlation, files to estimates",
        "nlme",
        _case("cattle-gau", "cattle", "nlme", repeats=11),
        faster=2,
    ),
    "mouse": Comparison("1,410 mice, 12,226 markers, .bed to estimates", "GEMMA", mouse, faster=4),
    "mouse-replicate": Comparison(
        "Simulate and fit on their G", "GEMMA, given G", mouse_replicate, faster=100
    ),
    "mouse-eigenvectors": Comparison(
        "The same", "GEMMA, given G's eigenvectors", partial(mouse_replicate, decomposed=True)
    ),
    "simulate-1": Comparison(
        "Simulate and fit one trait, 100 × 10 half-sibs",
        "lme4 `refit`",
        _simulation(half_sibs(1), 20_000, "one_trait_lme4", repeats=201),
        faster=5,
    ),
    "simulate-5": Comparison(
        "The same with five traits",
        "lme4",
        _simulation(half_sibs(5), 4000, "five_traits", repeats=7),
        faster=100,
    ),
    "ai-iteration": Comparison(
        "One `ai` iteration, four traits on 4,641 animals",
        "one CHOLMOD factorisation",
        costs.ai_iteration,
        at_most=4,
    ),
    "hessian": Comparison(
        "log L, gradient and exact Hessian, 4 parameters", "log L alone", costs.hessian, at_most=12
    ),
    "profile": Comparison(
        "A profile interval of h², gryphons",
        "one fit",
        partial(costs.profile, case="interval-gryphon-bwt", label="h2"),
        at_most=10,
    ),
    "profile-correlation": Comparison(
        "The same of a correlation, wheat markers",
        "one fit",
        partial(costs.profile, case="interval-wheat-env1-env2", label="genetic.cor[env1,env2]"),
        at_most=10,
    ),
    "profile-balanced": Comparison(
        "The same, balanced half-sibs",
        "one fit, which has a closed form",
        partial(costs.profile, case="interval-correlation-t1-t2", label="sire.cor[t1,t2]"),
        at_most=10,
    ),
    "two-workers": Comparison(
        "A million replicates of `unequal-1`, on two workers",
        "one worker",
        costs.two_workers,
        faster=1.8,
    ),
    "demo": Comparison("`make demo`, on two cores", "", costs.demo),
    "shell-help": Comparison("`remlbench --help`", "", partial(costs.from_the_shell, case=None)),
    "shell-fit": Comparison(
        "`remlbench fit`, an animal model of 854 records",
        "",
        partial(costs.from_the_shell, case="gryphon-animal"),
    ),
}

SCALE = {
    "pedigree": Growth(
        "Simulation, inbreeding and A⁻¹, a million animals", "1 min, 2 GB", scale.pedigree
    ),
    "livestock": Growth("One trait, 200,000 animals, 2,000 groups", "4 GB", scale.one_trait),
    "monte-carlo": Growth(
        "One trait, a million animals, by `mc`", "10 min, 4 GB, 15 times a tenth", scale.monte_carlo
    ),
    "markers": Growth("One trait, 10,000 individuals, 50,000 markers", "6 GB", scale.markers),
    **{
        f"rank-{rank}": Growth(
            f"Eight traits, 8,044 animals, rank {rank}",
            {1: "Half of rank 8", 8: "1 min"}.get(rank, "1.2 times rank 8"),
            partial(scale.eight_traits, rank=rank),
        )
        for rank in range(1, 9)
    },
    "many-fits": Growth(
        "The same as `two-workers`, written to a folder", "2 GB, 10% overhead", scale.many_fits
    ),
}
