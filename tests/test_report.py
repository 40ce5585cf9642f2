"""The report is one small page that needs nothing else, and a browser reads users' text in it as text."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from awkward import COLUMNS, LABELS, OUTPUT, STATE, awkward_fit

import gmengine as gm
from gmengine import templates

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run "
    "--disable-background-networking --disable-component-update --disable-sync"
)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    fit, _ = awkward_fit()
    return fit, fit.report(tmp_path_factory.mktemp("report") / "report.html", title="</title><b id='leak'>")


def assert_whole_and_inert(page):
    assert all(name in page.text for name in (STATE, OUTPUT, *LABELS, *COLUMNS, "</title><b id='leak'>"))
    assert "script" not in page.tags and ("id", "leak") not in page.attributes
    assert page.tags.count("svg") == 9 and page.tags.count("section") == 5


def test_it_holds_the_fit_and_refers_to_nothing_outside(awkward):
    fit, path = awkward
    page = Page(path.read_text("utf-8"))
    assert_whole_and_inert(page)
    assert f"{fit.log_likelihood:.3f}" in page.text and "forward-backward" in page.text
    assert all(f"{value:.4g}" in page.text for value in fit.graph.params[f"{OUTPUT}.bias"].flat)
    assert all(value.startswith(("#", "data:")) for key, value in page.attributes if key.endswith(("src", "href")))


@pytest.mark.skipif(BROWSER is None, reason="there is no Chromium on the PATH; Debian's package is chromium")
def test_a_browser_shows_it(awkward, tmp_path):
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    options = [*FLAGS.split(), *["--no-sandbox"] * as_root, f"--user-data-dir={tmp_path}", "--enable-logging=stderr"]
    run = subprocess.run(
        [BROWSER, *options, "--dump-dom", awkward[1].as_uri()], capture_output=True, encoding="utf-8", timeout=120
    )
    assert_whole_and_inert(Page(run.stdout))
    assert ":CONSOLE" not in run.stderr  # a blocked request or a malformed picture is logged there


def test_warnings_show_and_many_rows_make_no_large_file(tmp_path):
    data = np.random.default_rng(0).normal(size=100_000)
    with pytest.warns(gm.FitWarning):
        fit = gm.fit(templates.hmm(1, 2), data, restarts=1, max_iter=1)
    text = gm.report(fit, tmp_path / "report.html").read_text("utf-8")
    assert fit.warnings[0] in Page(text).text and "the first 2,000 of the 100,000 rows" in text
    assert len(text) < 1e6


@pytest.mark.slow
def test_a_large_network(tmp_path):
    graph, random = gm.Graph(), np.random.default_rng(0)
    for number in range(300):
        graph.discrete(f"v{number}", 2, observed=True)
        for parent in {number // 2, max(number - 3, 0)} - {number}:
            graph.edge(f"v{parent}", f"v{number}")
    fit = gm.fit(graph, {name: random.integers(2, size=200) for name in graph})
    text = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert ">v299<" in text and len(text) < 1e6


def test_a_fit_with_a_cost(tmp_path):
    fit = gm.fit(templates.pca(3, 1), np.random.default_rng(0).normal(size=(30, 3)))
    text = Page(fit.report(tmp_path / "report.html").read_text("utf-8")).text
    assert f"Cost{fit.cost:.4g}" in text and "Posterior means of x" in text and "Log-likelihood" not in text


def test_mistakes_are_named(awkward, tmp_path):
    with pytest.raises(gm.Error, match="not of Graph"):
        gm.report(awkward[0].graph, tmp_path / "report.html")
    with pytest.raises(gm.Error, match="each of the 40 rows"):
        awkward[0].report(tmp_path / "report.html", index=[1, 2])
