"""Back-tests, predictions, interventions and errors from the command line, and what the report hands on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_cli import data, run  # noqa: F401

import gmengine as gm

# ruff: noqa: F811


@pytest.fixture
def walk(run):
    graph = gm.parts.level(noise=0.1).graph(noise=0.5, columns=["prices"])
    gm.save(graph, "walk.json")
    return graph


def test_backtest_agrees_with_the_library_and_writes_its_files(run, walk, data):
    scores = run("backtest walk.json data.csv --steps 2 --start 40 --json --out here").json()["scores"]
    assert_allclose(scores["rmse"], gm.backtest(walk, data, 2, start=40).scores["rmse"])
    assert {path.name for path in Path("here").iterdir()} == {"scores.csv", "forecasts.csv", "backtest.svg"}


def test_the_mode_predict_agrees_with_the_library(run, walk, data):
    table = run("infer walk.json data.csv --mode predict").csv()
    assert_allclose(table["level.mean"][1:], gm.infer(walk, data, mode="predict")["level"].mean[1:, 0])


def test_an_intervention_leaves_the_parents_alone_and_soft_evidence_does_not(run):
    Path("case.csv").write_text("pain,id\n?,1\n")
    assert_allclose(run("infer network.py case.csv --set ward=2").csv()["pain=None"], 0.5)
    joint = np.array([0.5, 0.3, 0.2]) * (np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]]) @ [0.2, 0.8])
    assert_allclose(run("infer network.py case.csv --soft ward=0.2,0.8").csv()["pain=None"], joint[0] / joint.sum())


def test_fit_gives_errors_and_its_report_has_dates_and_diagnostics(run, data):
    printed = run("fit hmm data.csv --columns prices --out here").out
    assert "±" in printed and "e-" not in printed.partition("s.initial")[2].partition("\n")[0]
    page = Path("here/report.html").read_text("utf-8")
    assert ">quarter<" in page and ">row<" not in page and "Ljung-Box" in page and "±" in page


@pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
@pytest.mark.slow
def test_the_report_of_a_hundred_states_is_small(tmp_path):
    y = np.random.default_rng(0).normal(size=(3000, 2))
    fit = gm.fit(gm.templates.hmm(2, 100, tied=True), pd.DataFrame(y), restarts=1, max_iter=1)
    assert fit.report(tmp_path / "report.html").stat().st_size < 2_000_000
