"""The command line, called in this process. The library, on the same rows, gives the right answers."""

import io
import json
import re
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import gmengine as gm
from gmengine.cli import main
from gmengine.datasets import us_growth

NETWORK = """
import gmengine as gm
print("declaring")
graph = gm.Graph()
pain = graph.discrete("pain", ["None", "NA", "=1+1"], table=[0.5, 0.3, 0.2])
ward = graph.discrete("ward", [1, 2], table=[[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
graph.edge(pain, ward)
"""
AUTOREGRESSION = """
import gmengine as gm
graph = gm.Graph()
y = graph.gaussian("y", bias=0, noise=0, observed=True)
graph.edge(y.lag(1), y, 0.5)
"""


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def csv(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), keep_default_na=False)


@pytest.fixture
def data():
    return us_growth()[["consumption", "prices"]][:60]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, data):
    """Runs a command in a folder that holds data.csv and two model files."""
    monkeypatch.chdir(tmp_path)
    data.assign(id=range(100, 160), site=["north", "south"] * 30).to_csv("data.csv")
    Path("network.py").write_text(NETWORK)
    Path("ar.py").write_text(AUTOREGRESSION)

    def command(line):
        return Result(main(line.split()), *capsys.readouterr())

    return command


def test_fit_says_what_it_used_and_agrees_with_the_library(run, data):
    facts = run("fit hmm data.csv --states 2 --seed 3 --json").json()
    assert facts["log_likelihood"] == pytest.approx(gm.fit(gm.templates.hmm(2, 2), data, seed=3).log_likelihood)
    assert (facts["rows"], facts["columns"], facts["converged"]) == (60, ["consumption", "prices"], True)
    assert facts["left_out"] == {"quarter": "dates or times", "id": "an identifier", "site": "text"}
    text = run("fit spca data.csv --columns prices,CONSUMPTION").out
    assert "Columns used: 'prices', 'consumption'" in text
    assert "'site' (text)" in text
    assert "y.noise" in text


@pytest.mark.parametrize("name", gm.templates.TEMPLATES)
@pytest.mark.sweep
def test_what_fit_writes_gives_the_same_likelihood(name, run):
    fitted = run(f"fit {name} data.csv --max-iter 3 --restarts 1 --out out --no-report --json").json()
    assert run("infer out/model.json data.csv --json").json()["log_likelihood"] == pytest.approx(
        fitted["log_likelihood"]
    )
    assert list(pd.read_csv("out/posterior.csv")["quarter"][:2]) == ["1959Q2", "1959Q3"]


def test_infer_forecast_and_sample_agree_with_the_library(run, data):
    run("fit lds data.csv --max-iter 5 --out out --no-report")
    graph = gm.load("out/model.json")
    filtered = run("infer out data.csv --mode filter").csv()
    assert np.allclose(filtered["x.mean"], gm.infer(graph, data, mode="filter")["x"].mean[:, 0])
    ahead = run("forecast out/model.json data.csv --steps 3").csv()
    assert list(ahead["step"]) == [1, 2, 3]
    assert np.allclose(ahead[["consumption.std", "prices.std"]], gm.forecast(graph, data, 3)["y"].std)
    drawn = run("sample out/model.json --rows 5 --seed 2").csv()
    assert list(drawn.columns) == ["consumption", "prices"]
    assert np.allclose(drawn, gm.sample(graph, 5, seed=2)["y"])
    assert "x" in run("sample out/model.json --hidden --json").json()["table"]


def test_time_orders_the_rows_of_each_sequence(run, data):
    table = pd.read_csv("data.csv").assign(day=np.repeat(pd.date_range("2024-01-01", periods=30), 2))
    table.sample(frac=1, random_state=0).to_csv("shuffled.csv", index=False, date_format="%d.%m.%Y")
    run("fit hmm data.csv --max-iter 5 --out out --no-report")
    graph, parts = gm.load("out/model.json"), {"north": data[::2], "south": data[1::2]}
    facts = run("infer out shuffled.csv --sequence site --time day --json").json()
    assert facts["log_likelihood"] == pytest.approx(gm.log_likelihood(graph, list(parts.values())))
    ahead = run("forecast out shuffled.csv --sequence site --time day --steps 2").csv()
    for site, part in parts.items():
        assert list(ahead["day"][ahead["site"] == site]) == ["2024-01-31", "2024-02-01"]
        assert np.allclose(ahead["prices.mean"][ahead["site"] == site], gm.forecast(graph, part, 2)["y"].mean[:, 1])


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["2023Q3", "2023Q4", "2024Q1"], "2024Q2"),
        (["Q3 2023", "Q4 2023", "Q1 2024"], "2024Q2"),
        (["20231230", "20231231", "20240101"], "2024-01-02"),
        (["2023M11", "2023M12", "2024M01"], "2024-02-01"),
        (["Nov-23", "Dec-23", "Jan-24"], "2024-02-01"),
        (["November 2023", "December 2023", "January 2024"], "2024-02-01"),
        (["30.12.2023", "31.12.2023", "01.01.2024"], "2024-01-02"),
        (["1/31/2024 11:00 AM", "1/31/2024 12:00 PM", "1/31/2024 1:00 PM"], "2024-01-31 14:00:00"),
        (["1990", "1995", "2000"], 2005),
        (["0.25", "0.5", "0.75"], 1.0),
    ],
    ids=lambda value: str(value[0]) if isinstance(value, list) else "",
)
def test_spellings_of_time_are_ordered_and_continued(times, following, run):
    Path("timed.csv").write_text(f"when,y\n{times[2]},2\n{times[0]},8\n{times[1]},4\n")
    facts = run("forecast ar.py timed.csv --time when --steps 1 --json").json()
    assert (facts["table"]["when"], facts["table"]["y.mean"]) == ([following], [1])
    assert "warnings" not in facts


def test_standard_input_serves_every_model_compared(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO(Path("data.csv").read_text()))
    assert len(run("compare fa spca - --folds 0 --max-iter 1 --json").json()["models"]) == 2


def test_a_workbook_names_its_sheet_and_its_rows(run, data):
    with pd.ExcelWriter("book.xlsx") as book:
        data[:9].to_excel(book, sheet_name="good")
        data[:9].assign(prices=[1.5] * 8 + ["oops"]).to_excel(book, sheet_name="bad", startrow=2)
    assert "For another, name the --sheet" in run("explain hmm book.xlsx").out
    assert "sheet row 12 (row 8), column 'prices': 'oops'" in run("explain hmm book.xlsx --sheet bad").err


def test_a_saved_model_that_needs_a_function(run):
    fixture = Path(__file__).parent / "fixtures" / "nonlinear_and_priors.v1.json"
    Path("own.json").write_bytes(fixture.read_bytes())
    assert "a Python file that sets graph = gm.load(" in run("explain own.json").err


def test_gaps_and_repeats_in_time(run, data):
    data.drop("1960Q1").to_csv("gap.csv")
    assert "1 gap, the first after '1959Q4'" in run("explain hmm gap.csv --time quarter").err
    data.iloc[[0, 1, 2, 1]].to_csv("twice.csv")
    assert re.search("line 5.*also the time on line 3", run("explain hmm twice.csv --time quarter").err)


def test_inputs(run, data):
    Path("plan.csv").write_text("prices\n0.5\n2.5\n")
    assert (
        run("fit lds data.csv --inputs prices --max-iter 5 --out out --no-report --json")
        .json()["model"]
        .endswith("inputs=1)")
    )
    expected = gm.forecast(gm.load("out/model.json"), data, 2, inputs={"u": [0.5, 2.5]})["y"].mean[:, 0]
    assert np.allclose(run("forecast out data.csv --given plan.csv").csv()["consumption.mean"], expected)
    assert len(run("sample out --given plan.csv").csv()) == 2
    assert "--given" in run("forecast out data.csv").err


def test_a_template_is_fitted_before_a_forecast(run, data):
    facts = run("forecast fa data.csv --steps 1 --json").json()
    assert facts["fitted"]
    assert facts["table"]["prices.mean"] == pytest.approx([data["prices"].mean()])


def test_columns_may_share_the_names_of_hidden_nodes(run, data):
    data.set_axis(["x", "s"], axis=1).to_csv("named.csv")
    named, plain = (run(f"fit mixture_of_fa {file}.csv --max-iter 3 --json").json() for file in ("named", "data"))
    assert named["log_likelihood"] == plain["log_likelihood"]


def test_labels_that_look_missing_stay_labels(run):
    Path("cases.csv").write_text("pain,ward\nNone,1.0\nNA,NA\n,2\n")
    expected = np.log(0.5 * 0.9 * 0.3 * (0.5 * 0.1 + 0.3 * 0.5 + 0.2 * 0.8))
    assert run("infer network.py cases.csv --json").json()["log_likelihood"] == pytest.approx(expected)


def test_text_never_becomes_a_formula_and_is_read_back(run, data):
    assert run("sample network.py --out out").status == 0
    assert set(pd.read_csv("out/sample.csv", keep_default_na=False)["pain"]) == {"None", "NA", "'=1+1"}
    assert run("fit network.py out/sample.csv --json").json()["rows"] == 100
    data.set_axis(["=a", "@b"], axis=1).assign(id="-1+1").to_csv("odd.csv", index=False)
    result = run("infer fa odd.csv").csv()
    assert {"'=a.mean", "'@b.std"} <= set(result.columns)
    assert set(result["id"]) == {"'-1+1"}


def test_text_is_never_markup_or_a_terminal_code(run, data, monkeypatch):
    data.set_axis(["[/bold]", ":smile:\x1b[2J"], axis=1).to_csv("odd.csv")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "200")
    shown = run("forecast fa odd.csv").out
    assert "[/bold].mean" in shown
    assert r":smile:\x1b[2J.mean" in shown


def test_first_values(run):
    assert list(run("sample ar.py --rows 3 --initial y=8").csv()["y"]) == [8, 4, 2]


def test_explain(run):
    assert str(gm.explain(gm.templates.lds(4, 2))) in run("explain lds").out
    assert run("explain hmm data.csv --json").json()["algorithm"] == gm.explain(gm.templates.hmm(2, 2)).algorithm


def test_explain_as_a_document(run):
    assert run("explain lds --format latex").out == gm.explain(gm.templates.lds(4, 2)).written("latex") + "\n"


def test_draw(run):
    assert run("draw hmm --view unrolled --out hmm.dot --json").json()["file"] == "hmm.dot"
    assert "digraph" in Path("hmm.dot").read_text()


def test_from_a_spreadsheet_to_a_report_in_one_command(run, data):
    data.to_excel("growth.xlsx")
    files = run("fit hmm growth.xlsx --time quarter --max-iter 2 --restarts 1 --out out --json").json()["files"]
    assert [Path(file).name for file in files] == ["model.json", "posterior.csv", "report.html"]
    page = Path(files[2]).read_text("utf-8")
    assert "hmm(dim=2, states=2) on growth.xlsx" in page and "<svg" in page


def test_auto_says_which_method_it_took_and_why(run):
    exact = run("fit hmm data.csv --max-iter 2 --json").json()
    assert (exact["method"], exact["exact"], exact["converged"]) == ("exact", True, False)
    run("fit switching_lds data.csv --max-iter 2 --restarts 1 --out out --no-report")
    for line in ("fit out data.csv --max-iter 1", "infer out data.csv", "forecast out data.csv", "explain out"):
        facts = run(f"{line} --json").json()
        assert (facts["method"], facts["exact"]) == ("collapse", False)
        assert "out of reach" in facts["reason"]
    shown = run("infer out data.csv").err
    assert "Method: collapse (approximate, converged). Exact inference is out of reach" in shown
    assert "Log-likelihood: about -" in shown
    assert not run("explain factorial_hmm data.csv --chains 8 --memory-limit 1000 --json").json()["exact"]


def test_a_method_can_be_named(run, data):
    run("fit factorial_hmm data.csv --max-iter 3 --restarts 1 --out out --no-report")
    bound = gm.log_likelihood(gm.load("out/model.json"), data, method="mean_field")
    facts = run("infer out data.csv --method mean_field --json").json()
    assert (facts["method"], facts["converged"]) == ("mean_field", True)
    assert facts["log_likelihood"] == pytest.approx(bound)
    assert "Log-likelihood: at least -" in run("fit out data.csv --method structured --max-iter 1").out
    assert run("forecast out data.csv --method loopy --json").json()["method"] == "loopy"
    assert run("explain hmm --method gibbs --json").json()["algorithm"] == "blocked Gibbs sampling"


def test_gibbs_has_no_likelihood(run):
    fitted = run("fit mog data.csv --method gibbs --max-iter 2 --restarts 1 --out out --no-report --json")
    assert fitted.json()["log_likelihood"] is None
    assert "Log-likelihood: not available under gibbs" in run("infer out data.csv --method gibbs").err


def test_inference_that_has_not_converged_is_a_warning(run, monkeypatch):
    run("fit factorial_hmm data.csv --max-iter 3 --restarts 1 --out out --no-report")
    monkeypatch.setattr(gm, "infer", partial(gm.infer, tuning=gm.Tuning(max_sweeps=1)))
    facts = run("infer out data.csv --method loopy --json").json()
    assert not facts["converged"] and "has not converged" in facts["warnings"][0]


def test_version(run):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert run("--version") == (0, f"gmengine {project['version']}\n", "")


@pytest.mark.parametrize(
    ("line", "graph"),
    [
        ("pca", gm.templates.pca(2, 1)),
        ("vq", gm.templates.vq(2, 2)),
        ("ica", gm.templates.ica(2)),
        ("ica --latent 1", gm.templates.ica(2, 1)),
        ("ica --latent 1 --noise spherical", gm.templates.ica(2, 1, noise="spherical")),
    ],
)
@pytest.mark.sweep
def test_templates_with_a_cost_or_a_nonlinear_node(line, graph, run):
    facts = run(f"fit {line} data.csv --json --out saved --no-report").json()
    fit = gm.fit(graph, gm.read_table("data.csv")[facts["columns"]])
    for own in (facts, run("infer saved data.csv --json").json()):
        assert (own["cost"], own["log_likelihood"]) == pytest.approx((fit.cost, fit.log_likelihood))
    assert ("Cost" in run(f"fit {line} data.csv")[1]) == (fit.cost is not None)
    assert run("forecast saved data.csv")[0] == run("sample saved")[0] == run(f"explain {line}")[0] == 0


def test_demo(run):
    facts = run("demo --json").json()
    baseline, *models = facts["models"]
    earlier, later = us_growth()[facts["columns"]][:-40], us_growth()[facts["columns"]][-40:]
    assert "warnings" not in facts
    variance = earlier.var(ddof=0)
    density = -0.5 * (np.log(2 * np.pi * variance) + (later - earlier.mean()) ** 2 / variance)
    assert baseline["held_out_per_row"] == pytest.approx(density.sum(axis=1).mean())
    assert len({model["algorithm"] for model in models}) == 5
    assert all(model["held_out_per_row"] > baseline["held_out_per_row"] for model in models)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit hm data.csv", "Did you mean 'hmm'"),
        ("fit data.csv hmm", "The model comes first"),
        ("fit data.xlsx hmm", "The model comes first"),
        ("fit hmm data.csv --sheet 2", "Leave --sheet out"),
        ("fit hmm absent.csv", "no file 'absent.csv'"),
        ("fit absent.py data.csv", "no file 'absent.py'"),
        ("fit fa data.csv --latent 5", "Make --latent at most 2"),
        ("fit fa data.csv --states 2", "--states does not apply to 'fa'"),
        ("fit hmm data.csv --states 0", "--states"),
        ("fit hmm data.csv --noise round", "--noise must be"),
        ("fit hmm data.csv --columns price", "Did you mean 'prices'"),
        ("fit hmm data.csv --columns site", "line 2 .row 0., column 'site': 'north' is not a number"),
        ("fit hmm stray.csv --columns b", "line 4 .row 2., column 'b': 'oops' is not a number"),
        ("fit hmm stray.csv", "line 3 .row 1., column 'a': 'inf' is infinite"),
        ("fit hmm data.csv --out data.csv", "--out must name a folder"),
        ("fit ar.py data.csv", "takes 1 column, but there are 2"),
        ("fit broken.py data.csv", "broken.py, line 2: NameError"),
        ("fit empty.py data.csv", "must define `graph`"),
        ("infer network.py data.csv", "No column .* is named after a node"),
        ("infer network.py wards.csv", "line 3 .row 1., column 'ward': '3' is not a state"),
        ("infer model.bif data.csv", "no file 'model.bif'"),
        ("infer hmm absent.csv --method gibs", "Did you mean 'gibbs'"),
        ("fit switching_lds data.csv --method exact", "too large.*Use --method collapse"),
        ("explain switching_lds --method loopy", "does not apply.*Use --method collapse"),
        ("sample hmm", "Fit it first"),
        ("sample ar.py --initial y", "--initial takes"),
        ("fot", "No such command"),
    ],
)
def test_mistakes_get_a_plain_message(line, message, run):
    Path("stray.csv").write_text("a,b\n1,2\ninf,4\n5,oops\n")
    Path("wards.csv").write_text("ward\n1\n3\n")
    Path("broken.py").write_text("import gmengine as gm\ngraph = Graph()\n")
    Path("empty.py").write_text("")
    status, out, err = run(line if line == "fot" else f"{line} --json")
    assert (status, out) == (2, "")
    assert re.search(message, err)
    assert "Traceback" not in err


@pytest.mark.parametrize("command", ["", "fit", "infer", "forecast", "sample", "explain", "draw", "demo"])
def test_help_has_examples(command, run):
    status, out, _ = run(f"{command} --help")
    assert status == 0
    assert f"gmengine {command}" in out.split("Examples:")[1]


def test_the_process_exits_with_status_2():
    done = subprocess.run([sys.executable, "-m", "gmengine", "explain", "icaa"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: ") and "Did you mean 'ica'" in done.stderr
