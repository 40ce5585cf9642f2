"""The files in models/ run, and those named after a template declare its graph."""

import re
import runpy
from pathlib import Path

import pytest

from gmengine import templates
from gmengine.graph.graph import structure_of

MODELS = Path(__file__).parents[1] / "models"
SIZES = {
    "pca": (500, 3),
    "vq": (2, 8),
    "ica": (3,),
    "fa": (6, 1),
    "spca": (10, 2),
    "mog": (2, 3),
    "hmm": (1, 2),
    "lds": (3, 2),
    "factorial_hmm": (2, 2, 3),
    "mixture_of_fa": (6, 1, 2),
    "switching_lds": (2, 2, 2),
    "item_response": (6,),
    "stochastic_volatility": (),
}
FINDINGS = {  # a figure that each script prints (or a list of them), and the range in which it must lie
    "fa": (r"consumption +(\d+)%", 35, 50),
    "spca": (r"Noise variance: ([\d.]+)", 0.08, 0.1),
    "mog": (r"weight ([\d.]+)", 0.45, 0.55),
    "hmm": (r"(198\d)Q\d to", 1983, 1985),  # when the volatility of growth fell
    "lds": (r"prices.std\n(?: *\S+){5} +(\S+)", 0.4, 0.8),
    "factorial_hmm": (r"s2: right in ([\d.]+)%", 97, 100),
    "mixture_of_fa": (r"right cluster: ([\d.]+)%", 97, 100),
    "switching_lds": (r"right in ([\d.]+)%", 95, 100),
    "coupled_hmm": (r"state of b by ([\d.]+)", 0.5, 0.66),  # truly 0.58
    "input_output_hmm": (r"being on by (\S+)", 1.7, 2.3),
    "input_factorial_hmm": [(r"heater.* ([\d.]+) with cold", 1.6, 2.4), (r"lamp.* ([\d.]+) with dark", 1.6, 2.4)],
    "hidden_markov_decision_tree": (r"right in ([\d.]+)%", 98, 100),
    "mixture_of_experts": [(r"slopes are \S+ and (\S+)", 1.9, 2.1), (r"turns at (\S+)", 0.85, 1.15)],
    "autoregressive_hmm": (r"volatile: (\d+)%", 25, 45),
    "mixture_of_hmms": (r"right for (\d+)%", 94, 100),
    "hmm_with_mixtures": (r"mixtures: right in ([\d.]+)%", 97, 100),
    "hmm_with_factors": (r"right in ([\d.]+)%", 95, 100),
    "second_order_hmm": (r"(\S+) nats above", 300, 500),
    "left_to_right_hmm": (r"right in ([\d.]+)%", 97, 100),
    "mixed_state": (r"baseline: right in ([\d.]+)%", 97, 100),
    "adaptive_noise": [
        (r"with the truth: ([\d.]+)", 0.85, 1),
        (r"factor analysis by (\S+)", 0.5, 1),
        (r"a mixture by (\S+)", 0.5, 2),
    ],
    "constrained_hmm": (r"right cell for ([\d.]+)%", 93, 100),
    "pca": (r"([\d.]+) times the least", 0.9999, 1.0001),
    "vq": (r"keep ([\d.]+)%", 79, 84),  # the best 8 codes for a plane Gaussian keep 80%
    "ica": (r"square: ([\d.]+)", 0.99, 1),
    "noisy_ica": (r"([\d.]+) times", 0, 0.5),
    "independent_factor_analysis": (r"at least ([\d.]+)", 0.95, 1),
    "topographic_map": (r"along the curve: ([\d.]+)", 0.97, 1),
    "nonlinear_state_space": (r"Gain: ([\d.]+)", 1.3, 1.7),
    "slow_features": (r"eigenvectors: at least ([\d.]+)", 0.999, 1),
    "poisson_state_space": (r"up to sign: ([\d.]+)", 0.9, 1),
    "movement": [(r"and ([\d.]+) when travelling", 2.7, 3.3), (r"right in ([\d.]+)%", 95, 100)],
    "robust_regimes": [(r"Student t: right in ([\d.]+)%", 95, 100), (r"Gaussian: .* (\d+) changes", 75, 2000)],
    "latent_classes": (r"right in ([\d.]+)%", 92, 100),
    "airline": [(r"ma: (\S+)", -0.55, -0.25), (r"seasonal: (\S+)", -0.75, -0.45)],
    "disease_progression": (r"Onset: (\S+)", 0.16, 0.24),
    "hamilton_regimes": (r"recession: (\d+)%", 5, 25),
    "uneven_track": [(r"Friction: (\S+)", 0.18, 0.42), (r"velocity: (\S+)", 0.9, 1)],
    "semi_markov_hmm": (r"(\S+) nats above", 30, 200),
    "item_response": [(r"Slope (\S+) .*truly 1.7", 1.4, 2.0), (r"Slope (\S+) .*truly 0.5", 0.35, 0.65)],
    "mixed_model": [(r"Mean slope: (\S+)", 8.5, 11.5), (r"of slopes: (\S+)", 5, 7)],
    "stochastic_volatility": [(r"Persistence: (\S+)", 0.95, 0.99), (r"volatility: (\S+)", 0.85, 1)],
    "tracking": [(r"wraps (\d+)", 1, 20), (r"filter: (\S+)", 1.4, 2.3), (r"smooth: (\S+)", 0.5, 1.4)],
    "structural_time_series": (r"promotion adds ([\d.]+)", 4.3, 5.7),
}


def described(graph):
    slots = structure_of(graph).slots
    return graph.nodes, {key: (slot.shape, slot.learnt, str(slot.start)) for key, slot in slots.items()}


@pytest.mark.parametrize("name", [*templates.TEMPLATES, "item_response", "stochastic_volatility"])
def test_a_model_file_declares_its_template(name):
    graph = runpy.run_path(str(MODELS / f"{name}.py"))["graph"]
    assert described(graph) == described(templates.by_name(name)(*SIZES[name]))


@pytest.mark.parametrize("name", sorted(path.stem for path in MODELS.glob("*.py")))
@pytest.mark.sweep
def test_a_model_file_runs_from_any_folder(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
    printed, findings = capsys.readouterr().out, FINDINGS[name]
    for pattern, low, high in findings if isinstance(findings, list) else [findings]:
        assert low <= float(re.search(pattern, printed)[1]) <= high
