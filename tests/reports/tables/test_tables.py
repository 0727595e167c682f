"""Tables hold the summary's numbers, and users' text stays text in every format."""

import numpy as np
import pandas as pd
import pytest
from made_up_results import results

import remlbench
from remlbench import InputError, reports
from remlbench.reports.results import Results
from remlbench.reports.tables.measures import reduction_table
from remlbench.reports.text import percent, with_error


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (reports.measure_table, ["parameter"]),
        (reports.loss_table, ["term"]),
        (reports.outcome_table, []),
    ],
)
def test_every_number_is_that_of_the_summary(process_run, table, keys):
    _, dataset = process_run
    summary = remlbench.summarise(dataset).swap_dims(scenario="scenario_name")
    frame = table(dataset).to_frame()
    measures = [name for name in frame if f"{name}_mcse" in frame]
    assert len(measures) >= 4 and len(frame) >= 6
    for row in frame.to_dict("records"):
        at = summary.sel(
            {"scenario_name": row["scenario"]} | {k: row[k] for k in ("estimator", *keys)}
        )
        for name in (*measures, *(f"{name}_mcse" for name in measures)):
            assert row[name] == pytest.approx(at[name].item(), rel=1e-9, abs=1e-14, nan_ok=True)


def test_reductions_in_loss_are_those_of_the_summary_against_the_first_reml_estimator(process_run):
    _, dataset = process_run
    study = Results.of(dataset)
    table = reduction_table(study, 0)
    reference = next(
        e for e, reml in zip(study.estimators, study.maximises[:, 0], strict=True) if reml
    )
    summary = remlbench.summarise(dataset).isel(scenario=0).sel(reference=reference)
    rows = table.to_frame().to_dict("records")
    assert rows and reference in table.caption
    for row in rows:
        at = summary.sel(estimator=row["estimator"], term=row["term"])
        for name in ("matrix_loss_reduction", "matrix_loss_reduction_mcse"):
            assert row[name] == pytest.approx(at[name].item())


def test_the_variogram_is_not_scored_on_reaching_the_maximum():
    dataset = results(
        np.ones((1, 2, 3, 1)), {"genetic": 1}, best_loglik=1.0, method=["ai", "variogram"]
    )
    shares = reports.outcome_table(dataset).to_frame()["maximum_rate"]
    np.testing.assert_array_equal(shares, [0, np.nan])


def test_names_stay_text(tmp_path):
    name = r"=<b>$x_1$ & 5%|\input{a}--[2]"
    table = reports.outcome_table(results(np.ones((1, 1, 3, 1)), {"g": 1}, estimators=[name]))
    for suffix in ("csv", "md", "tex"):
        table.save(tmp_path / f"t.{suffix}")
    assert pd.read_csv(tmp_path / "t.csv")["estimator"].item() == f"'{name}"
    assert r"| =\<b\>\$x\_1\$ \& 5%\|\\input{a}--\[2\] |" in (tmp_path / "t.md").read_text("utf-8")
    assert (
        r"=\textless{}b\textgreater{}\$x\_1\$ \& 5\%\textbar{}"
        r"\textbackslash{}input\{a\}-{}-{[}2{]} &" in (tmp_path / "t.tex").read_text("ascii")
    )
    assert "=&lt;b&gt;$x_1$ &amp;" in table._repr_html_()
    with pytest.raises(InputError, match=r"\.csv, \.md or \.tex"):
        table.save(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.41234, 0.01299, "0.412 (0.013)"),
        (-0.00004, 0.0996, "0.00 (0.10)"),
        (1389808.2, 523456.0, "1,390,000 (520,000)"),
        (-3.21e-12, 4.5e-13, "−3.21e−12 (4.5e−13)"),
        (2.5, np.nan, "2.5"),
        (np.inf, 1.0, "–"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


def test_one_failure_in_a_million_is_not_rounded_away():
    assert [percent(x) for x in (1 - 1e-6, 2e-5, 1, 0.5)] == ["99.9999%", "0.002%", "100%", "50%"]


def test_fits_with_other_fixed_effects_are_not_ranked(growth, growth_fits):
    data = {"records": growth[0], "subject": "id", "time": "age"}
    linear = remlbench.fit({"data": data, "model": {"fixed": "age"}})
    fits = list(growth_fits.values())
    ranked = reports.comparison_table(fits).to_frame()
    np.testing.assert_allclose(ranked["delta_aic"], remlbench.compare(fits)["delta_aic"])
    table = reports.comparison_table([fits[0], linear])
    assert "delta_aic" not in table.to_frame() and "do not compare" in table.caption
