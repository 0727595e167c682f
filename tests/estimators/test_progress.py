"""A long fit says that it is alive, and a short one says nothing."""

import threading

import pandas as pd

import remlbench
from remlbench.estimators import progress
from remlbench.estimators.methods.ai import ai

MODEL = {"data": {"records": pd.DataFrame({"y": [1.0, 4, 2, 8, 5]})}}


def test_a_long_fit_prints_its_latest_iteration(monkeypatch):
    lines, told = [], threading.Event()

    def printed(line, **_):
        lines.append(line)
        if "log L" in line:
            told.set()

    def patient(problem):
        answer = ai(problem)
        told.wait(60)
        return answer

    monkeypatch.setattr(progress, "FIRST_LINE", 0.001)
    monkeypatch.setattr(progress, "print", printed, raising=False)
    before = threading.active_count()
    assert remlbench.fit(MODEL, patient).status == "converged"
    assert lines[-1].startswith("patient: still fitting after") and "iteration" in lines[-1]
    assert threading.active_count() == before


def test_nothing_is_printed_before_the_first_wait_is_over(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE", 1e6)
    remlbench.fit(MODEL)
    assert "still fitting" not in capsys.readouterr().err
