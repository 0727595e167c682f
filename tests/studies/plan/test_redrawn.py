"""The short way through a redrawn replicate, against the full one."""

import pytest
import xarray as xr
from populations import animal_model

import remlbench
from remlbench.studies.plan import fitter

HALF = {"kind": "half-sib", "sires": 12, "progeny": {"min": 1, "max": 9}}
FULL = {"kind": "full-sib", "sires": 8, "dams": {"min": 1, "max": 3}, "progeny": 3}
LINES = {"kind": "lines", "lines": 8, "progeny": {"min": 2, "max": 5}, "generations": 2}
HERD = {"kind": "random-mating", "sires": 4, "dams": 12, "size": 30, "generations": 2}


def both_ways(monkeypatch, design, **tables):
    """The results with and without the short way, and how many replicates took it."""
    study = {
        "replicates": 6,
        "traces": True,
        "design": {"redraw": True, **design},
        "truth": animal_model(0.4, 0.6) | {"mean": 7.0},
        "estimators": {"auto": {}},
    } | tables
    taken, short = [], fitter.outcome_of
    monkeypatch.setattr(fitter, "outcome_of", lambda *a: taken.append(short(*a)) or taken[-1])
    ours = remlbench.run(study, workers=1)
    monkeypatch.setattr(fitter, "can_stand_in", lambda *_: False)
    full = remlbench.run(study, workers=1)
    untimed = [name for name in full.data_vars if "seconds" not in name]
    xr.testing.assert_equal(ours[untimed], full[untimed])
    return sum(map(bool, taken))


@pytest.mark.parametrize(
    "design",
    [
        {"pedigree": HALF},
        {"pedigree": HALF | {"record_founders": True}},
        {"pedigree": FULL, "traits": ["a", "b"], "residuals": {"distribution": "t", "df": 6}},
        {"pedigree": LINES},
        {"pedigree": HERD},
    ],
)
def test_it_gives_every_digit_of_the_full_way(design, monkeypatch):
    assert both_ways(monkeypatch, design) == 5


def test_it_serves_the_reference_fit_of_another_estimator(monkeypatch):
    assert both_ways(monkeypatch, {"pedigree": HALF}, estimators={"ai": {}}) == 5


@pytest.mark.parametrize(
    ("design", "tables"),
    [
        ({"missing": 0.1}, {}),
        ({"wrong_parents": 0.2}, {}),
        ({}, {"model": {"fixed": "sex"}}),
        ({}, {"model": {"random": {"genetic": False, "sire": {"by": "sire"}}}}),
        ({}, {"estimators": {"auto": {"start": "poor"}}, "reference_fit": False}),
        ({}, {"breeding_values": True}),
    ],
)
def test_anything_more_takes_the_full_way(design, tables, monkeypatch):
    assert both_ways(monkeypatch, {"pedigree": HALF, **design}, **tables) == 0
