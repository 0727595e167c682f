"""Whole reports: from the shell, in a browser, and for results that are out of the ordinary."""

import base64
import html
import re
import shlex
import shutil
import tracemalloc

import matplotlib
import numpy as np
import pandas as pd
import pytest
from browser import CHROMIUM, visit
from made_up_results import results
from populations import half_sibs
from small_studies import study, write

import remlbench
from remlbench import reports
from remlbench.cli import main
from remlbench.reports.results import Results

pytestmark = pytest.mark.slow

TRUTH = {"genetic": 1.0, "residual": 2.0}


def pictures(page):
    found = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]*)".*? alt="([^"]*)"', page)
    return {title: html.unescape(base64.b64decode(svg).decode()) for svg, title in found}


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_browser_finds_no_error_no_request_and_no_broken_picture(
    process_run, growth_fits, awkward, tmp_path
):
    reports.fit_report(growth_fits).save(tmp_path / "fit.html")
    (tmp_path / "bad.html").write_text('<img src="gone.png" alt="x"><script>nothing()</script>')
    paths = [process_run[0] / "report.html", tmp_path / "fit.html", tmp_path / "bad.html"]
    *pages, bad = visit(paths, tmp_path / "profile")
    for page in pages:
        assert page["errors"] == page["requests"] == page["broken"] == page["dead_links"] == []
        assert page["pictures"] >= 5 and not page["too_wide"]
        assert awkward in page["text"]
    assert "<script>alert(" in pages[0]["text"]
    assert bad["errors"] and bad["requests"] and bad["broken"] == ["x"]


def test_a_run_draws_every_picture_that_applies_with_names_as_given(process_run, awkward):
    drawn = pictures((process_run[0] / "report.html").read_text("utf-8"))
    assert set(drawn) == {
        *("Trends", "Bias and RMSE", "Sampling distributions", "All correlations", "Coverage"),
        *("Variances, heritability and correlation", "Principal components", "How the fits ended"),
        *("Performance profiles", "Convergence in scenario 0", "Convergence in scenario 1"),
    }
    assert f">{awkward}<" in drawn["Trends"] and f">{awkward}<" in drawn["Bias and RMSE"]


def test_the_command_beside_a_failure_replays_it(tmp_path, capsys):
    path = write(tmp_path, study(estimators={"hasty": {"method": "em", "max_iterations": 1}}))
    assert main(["run", str(path), "-o", str(tmp_path / "out"), "--workers", "1"]) == 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "half-sib families (sires 15; progeny 6)" in page
    command = html.unescape(re.search('<pre class="command">(.*?)</pre>', page)[1])
    capsys.readouterr()
    main(shlex.split(command)[1:])
    assert "hasty: max_iterations" in capsys.readouterr().out


def test_report_rebuilds_from_results_alone_and_spares_other_files(process_run, tmp_path, capsys):
    shutil.copy(process_run[0] / "results.nc", tmp_path)
    options = ["--scenario", "1", "--parameter", "genetic.theta", "--tables", "csv"]
    assert main(["report", str(tmp_path), *options]) == 0
    summary = (tmp_path / "summary.csv").read_bytes()
    assert summary == (process_run[0] / "summary.csv").read_bytes()
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Scenario 1: sires=40" in page and "Scenario 0" not in page
    assert set(pd.read_csv(tmp_path / "tables" / "measures.csv")["parameter"]) == {"genetic.theta"}

    assert main(["report", str(tmp_path), "--scenario", "9"]) == 2
    assert "no scenario 9" in capsys.readouterr().err

    (tmp_path / "report.html").write_text("mine")
    assert main(["report", str(tmp_path)]) == 2
    assert (tmp_path / "report.html").read_text() == "mine"
    assert main(["report", str(tmp_path / "tables")]) == 2
    assert "There is no" in capsys.readouterr().err


@pytest.mark.parametrize("estimator", ["auto", "variogram", "pooled"])
def test_fit_draws_its_model_over_the_variogram(growth, tmp_path, estimator):
    growth[0].to_csv(tmp_path / "records.csv", index=False)
    (tmp_path / "fading.toml").write_text(
        'data = { records = "records.csv", subject = "id", time = "age" }\n'
        'model = { fixed = "C(age)", residual = { correlation = "exp" } }'
    )
    options = ["--estimator", estimator, "--report", str(tmp_path / "fit.html")]
    assert main(["fit", str(tmp_path / "fading.toml"), *options]) == (estimator == "pooled")
    drawn = pictures((tmp_path / "fit.html").read_text("utf-8"))
    assert (">fading<" in drawn["Covariances with no model"]) == (estimator == "auto")
    assert ("Variances" in drawn) == (estimator != "pooled")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "status", "expected"),
    [
        ([1.3], "converged", "nothing is tested"),
        ([np.nan] * 3, "failed", "0 of 3 fits converged"),
        ([np.nan] * 3, "unsupported", "a declined the model in 100%"),
        ([0.0] * 30, "boundary", "a underestimates"),
        ([1.0, 1.1, np.inf, 1e300, np.nan] * 8, "stalled", "only the estimates that were returned"),
    ],
)
def test_odd_results_get_a_report(values, status, expected):
    estimate = np.array(values)[None, None, :, None].repeat(2, 3)
    page = reports.study_report(results(estimate, TRUTH, se=0.1, status=status)).html
    assert expected in page
    assert not re.search(r"\b(nan|inf)\b", re.sub('src="[^"]*"', "", page))


def test_a_report_is_the_same_whatever_the_users_settings():
    dataset = results(np.random.default_rng(0).normal(1, 1, (1, 1, 9, 1)), {"genetic": 1})
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        page = reports.study_report(dataset).html
    assert page == reports.study_report(dataset).html


def test_many_fits_need_little_more_memory_and_no_larger_file():
    estimate = np.random.default_rng(0).normal(1, 0.2, (1, 2, 50_000, 40))
    truth = TRUTH | {f"genetic.K[1,{k}]": 1.0 for k in range(38)}
    dataset = results(estimate, truth, se=0.2)
    tracemalloc.start()
    try:
        page = reports.study_report(dataset).html
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < estimate.nbytes and len(page) < 300_000


def test_reports_and_fits_show_in_a_notebook(growth_fits):
    fit = growth_fits["exp"]
    assert "residual.theta" in fit._repr_html_() and "<img" not in fit._repr_html_()
    report = reports.fit_report(fit)
    assert html.unescape(re.search('srcdoc="([^"]*)"', report._repr_html_())[1]) == report.html


def test_a_model_with_sites_is_summed_up_and_drawn_by_site():
    term = {"pedigree": True, "effects": "0 + site", "covariance": (np.eye(3) + 1).tolist()}
    variance = {"form": "step", "over": "site", "coefficients": [1, 2, 3]}
    table = {
        "replicates": 2,
        "design": half_sibs(20, 12, columns={"site": {"levels": 3}}),
        "truth": {"random": {"genetic": term}, "residual": {"variance": variance}},
    }
    page = reports.fit_report(remlbench.replay(table, estimator="auto")).html
    assert re.search(r"The heritability is .* for site1, .* for site2 and .* for site3", page)
    drawn = pictures(page)
    assert "site[site2]" in drawn["Correlations"] and "Heritability" in drawn["Variances"]
    assert Results(remlbench.run(table, workers=1)).parameters(None) == [
        *("genetic.K[1,1]", "genetic.K[3,3]", "genetic.K.cor[1,3]", "h2[site1]")
    ]
