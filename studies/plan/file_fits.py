"""Fits of records that are given whole, as an audit's are, and not simulated by a study."""

import warnings

from remlbench.estimators.driver import estimate
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.model.data import ModelFile
from remlbench.model.design import Design
from remlbench.model.errors import InputWarning
from remlbench.model.read.records import read_records
from remlbench.studies.fit_record import FitRecord


def quiet_design(file: ModelFile) -> Design:
    """Without warnings, for records that we made odd on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        design = Design(read_records(file.data, file.model), file.model)
        _ = design.fixed
    return design


def fit_file(file: ModelFile, settings: Settings, seed: int) -> FitRecord:
    design = quiet_design(file)
    return FitRecord.of(estimate(Problem(design, design.response(), seed), settings), None, False)
