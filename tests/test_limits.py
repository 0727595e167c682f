"""The page of limits gives the numbers that the code holds."""

import importlib
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs/reference/limits.md"
ROWS = {
    "MiB in a table": "model.read.text.MAX_FILE_BYTES",
    "Cells in a table": "model.read.grid.MAX_CELLS",
    "MiB in a model": "model.read.model_files.MAX_TOML_BYTES",
    "Lines searched": "model.read.layout.MAX_LINES_ABOVE_HEADER",
    "Characters in a formula": "model.fixed.formula.MAX_FORMULA_LENGTH",
    "Terms that": "model.fixed.formula.MAX_FORMULA_TERMS",
    "Columns of one": "model.fixed.expression.MAX_BASIS_COLUMNS",
    "Records × terms": "model.fixed.coding.MAX_FIXED_ENTRIES",
    "Elements in the factor": "model.fixed.aliasing.MAX_FIXED_FILL",
    "Effects for each level": "model.terms.bound.MOST_EFFECTS",
    "Covariances within": "model.blocks.MOST_ENTRIES",
    "Covariance parameters": "estimators.likelihood.surface.MOST_PARAMETERS",
    "Degree, breaks": "model.structures.variances.MOST_COEFFICIENTS",
    "Recorded individuals": "model.relationships.protocol.MOST_DENSE",
    "Relationships among parents": "model.relationships.dominance.MOST_ENTRIES",
    "Simulated genotypes": "simulate.genes.gene_drop.MOST_GENOTYPES",
    "Records in the direct": "estimators.likelihood.direct.MOST_RECORDS",
    "Records in the dense": "estimators.likelihood.dense.MOST_RECORDS",
    "Order of the spectral": "estimators.likelihood.surface.LARGEST_SPECTRAL",
    "Records of one subject": "estimators.likelihood.rotation.MOST_RECORDS_A_SUBJECT",
    "Fixed effects in the spectral": "estimators.likelihood.rotation.MOST_FIXED",
    "Traits × times": "estimators.methods.variogram.layout.MOST_POINTS",
    "Fixed effects in the variogram": "estimators.methods.variogram.exact.MOST_FIXED_EFFECTS",
    "Scenarios": "studies.plan.scenarios.MAX_SCENARIOS",
    "Animals or observations": "simulate.counts.MAX_TOTAL",
    "Iterations kept": "studies.fit_record.MAX_STEPS",
    "Characters kept": "studies.fit_record.MAX_MESSAGE",
}


@pytest.mark.parametrize(("row", "constant"), ROWS.items(), ids=ROWS)
def test_the_stated_limit_is_the_one_in_force(row, constant):
    module, name = f"remlbench.{constant}".rsplit(".", 1)
    limit = getattr(importlib.import_module(module), name) // (2**20 if "MiB" in row else 1)
    (line,) = (x for x in PAGE.read_text("utf-8").splitlines() if x.startswith(f"| {row}"))
    assert line.split(" | ")[1] == f"{limit:,}"
