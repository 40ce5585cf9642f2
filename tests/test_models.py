"""The files in models/ declare the templates' graphs, and run."""

import re
import runpy
from pathlib import Path

import pytest

from gmengine import templates
from gmengine.graph.graph import structure_of

MODELS = Path(__file__).parents[1] / "models"
SIZES = {
    "fa": (6, 1),
    "spca": (10, 2),
    "mog": (2, 3),
    "hmm": (1, 2),
    "lds": (3, 2),
    "factorial_hmm": (2, 2, 3),
    "mixture_of_fa": (6, 1, 2),
}
FINDINGS = {  # a figure that each script prints, and the range in which it must lie
    "fa": (r"consumption +(\d+)%", 35, 50),
    "spca": (r"Noise variance: ([\d.]+)", 0.08, 0.1),
    "mog": (r"weight ([\d.]+)", 0.45, 0.55),
    "hmm": (r"(198\d)Q\d to", 1983, 1985),  # when the volatility of growth fell
    "lds": (r"prices.std\n(?: *\S+){5} +(\S+)", 0.4, 0.8),
    "factorial_hmm": (r"s2: right in ([\d.]+)%", 97, 100),
    "mixture_of_fa": (r"right cluster: ([\d.]+)%", 97, 100),
}


def described(graph):
    slots = structure_of(graph).slots
    return graph.nodes, {key: (slot.shape, slot.learnt, str(slot.start)) for key, slot in slots.items()}


@pytest.mark.parametrize("name", templates.TEMPLATES)
def test_a_model_file_declares_its_template(name):
    graph = runpy.run_path(str(MODELS / f"{name}.py"))["graph"]
    assert described(graph) == described(templates.by_name(name)(*SIZES[name]))


@pytest.mark.parametrize("name", FINDINGS)
def test_a_model_file_runs_from_any_folder(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
    pattern, low, high = FINDINGS[name]
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high
