"""`remlbench run` and `remlbench simulate`, as typed."""

import json
import re
import shlex

import numpy as np
import pytest
from small_studies import PLUGIN, calls, on_files, study, write

from remlbench.cli import main
from remlbench.commands.run_text import describe_results
from remlbench.studies.run.replay import replay_command
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results

SIRES = "design.pedigree.sires"


@pytest.fixture
def typed(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def type_in(line):
        status = main(shlex.split(line)[1:])
        return status, *capsys.readouterr()

    return type_in


def test_run_shows_progress_on_stderr_and_its_summary_on_stdout(typed, tmp_path):
    broken = "def fit(problem):\n    raise KeyError('oops')\n"
    write(tmp_path, study(estimators={"ai": {}, "plug": {"method": "plug:fit"}}), broken)
    status, out, err = typed("remlbench run study.toml --workers 1 --replicates 8")
    assert status == 0
    assert "100% 16 of 16 fits" in err
    assert out.startswith("1 scenario x 2 estimators x 8 replicates = 16 fits")
    h2 = open_results("study-results")["estimate"].sel(estimator="ai", parameter="h2").values
    printed = dict(zip(*map(str.split, re.search("(RMSE.*)\n(.*)", out).groups()), strict=True))[
        "h2"
    ]
    assert float(printed) == pytest.approx(np.sqrt(np.mean((h2 - 0.4) ** 2)), rel=5e-3)
    assert "plug: 8 failed. KeyError: 'oops'" in out
    assert "oops" in typed(re.search("remlbench simulate.*", out)[0])[1]


def test_the_summary_fits_a_terminal_with_many_parameters_and_scenarios():
    def truthful(problem):
        return problem.start

    eight = {
        "design.traits": [f"trait{i}" for i in range(8)],
        "truth.random.genetic.covariance": (0.2 * np.eye(8) + 0.1).tolist(),
        "truth.residual.covariance": np.eye(8).tolist(),
    }
    estimators = {name: {"method": truthful, "start": "truth"} for name in "abcd"}
    grid = {SIRES: list(range(10, 15))}
    table = study(eight, estimators=estimators, grid=grid, replicates=2, reference_fit=False)
    lines = describe_results(run(table, workers=1)).splitlines()
    assert len(lines) < 100
    assert max(map(len, lines)) <= 100
    assert re.match(r"These are 4 of 5 scenarios and [345] of \d{3} parameters", lines[-1])


def test_coverage_that_leaves_fits_out_is_marked():
    def sometimes_sure(problem):
        se = {"residual": 0.1} if problem.y[0] > 0 else {}
        return {"estimates": {"genetic": 0.4, "residual": 0.6}, "se": se | {"genetic": 0.1}}

    text = describe_results(run(study(estimators={"e": {"method": sometimes_sure}}), workers=1))
    header, row = re.search("CI coverage(.*)\n +e(.*)", text).groups()
    cells = dict(zip(header.split(), re.split(" {2,}", row.strip()), strict=True))
    assert cells["genetic"] == "100%" and re.fullmatch(r"100% \[n = [1-5]\]", cells["residual"])


def test_a_study_on_files_says_what_it_read(tmp_path, capsys):
    run(write(tmp_path, on_files(tmp_path) | {"replicates": 1}), workers=1, progress=True)
    assert capsys.readouterr().out.startswith(
        "Records: 72 rows on 72 subjects\nPedigree: 84 animals"
    )


def test_dry_run_counts_the_fits_and_writes_nothing(typed, tmp_path):
    slow = {"method": "plug:fit", "pause": 0.05}
    write(tmp_path, study(estimators={"plug": slow}, grid={SIRES: [5, 6]}), PLUGIN)
    status, out, _ = typed("remlbench run study.toml -o out --replicates 100000 --dry-run")
    assert status == 0
    assert "= 200,000 fits" in out
    # The pauses alone come to this; a busy machine can only add to it.
    amount, unit = re.search(r"About (\S+) (h|days) on one core", out).groups()
    assert float(amount) * {"h": 1, "days": 24}[unit] >= 2.7
    assert len(calls(tmp_path)) < 100
    assert not (tmp_path / "out").exists()


def test_fit_on_a_simulated_replicate_gives_that_replicates_estimates(typed, tmp_path):
    stored = run(write(tmp_path, study(grid={SIRES: [10, 20]})), workers=1)
    assert typed("remlbench simulate study.toml -o rep --scenario 1 --replicate 4")[0] == 0
    fit = json.loads(typed("remlbench fit rep/model.toml --json")[1])
    expected = stored.sel(scenario=1, replicate=4, estimator="auto")
    assert fit["loglik"] == pytest.approx(expected["loglik"].item(), abs=1e-7)
    assert fit["estimates"]["h2"] == pytest.approx(expected["estimate"].sel(parameter="h2").item())
    assert json.loads((tmp_path / "rep/truth.json").read_text())["h2"] == pytest.approx(0.4)


def test_the_replay_command_makes_the_very_fit(typed, tmp_path):
    two = {
        "design.traits": ["a", "b"],
        "truth.random.genetic.covariance": [[0.4, 0.2], [0.2, 0.4]],
        "truth.residual.covariance": [[0.6, 0.1], [0.1, 0.6]],
    }
    odd = {"method": "ai", "rank": 1, "start": "random", "max_iterations": 2, "scale": "cholesky"}
    table = study(two, estimators={"odd one": odd}, full={SIRES: 20}, replicates=2)
    stored = run(write(tmp_path / "my studies", table), workers=1, full=True, replicates=4)
    fit = json.loads(typed(replay_command(stored, 0, 3, "odd one") + " --json")[1])
    expected = stored["estimate"].sel(scenario=0, replicate=3, estimator="odd one")
    assert fit["status"] == "max_iterations"
    assert fit["estimates"]["genetic[a,b]"] == expected.sel(parameter="genetic[a,b]").item()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.toml", "no study file"),
        ("run study.toml --workers 0", "1 or more"),
        ("run study.toml --replicates 0", "replicates"),
        ("run study.toml --full", "no [full] table"),
        ("run study.toml --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("run study.toml -o .", "did not write"),
        ("simulate study.toml", "-o"),
        ("simulate study.toml -o .", "did not write"),
        ("simulate study.toml -o rep --scenario 1", "no scenario 1"),
        ("simulate study.toml -o rep --replicate -1", "no replicate -1"),
        ("simulate study.toml --estimator aut", "Did you mean 'auto'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message, typed, tmp_path):
    write(tmp_path, study())
    status, out, err = typed(f"remlbench {arguments}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]
