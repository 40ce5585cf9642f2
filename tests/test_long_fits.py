"""Ctrl-C, callbacks and checkpoints, in every phase of every kind of fit."""

import errno

import numpy as np
import pytest

import gmengine as gm
from gmengine.fitting import checkpoint, finish

pytestmark = pytest.mark.filterwarnings("ignore::gmengine.FitWarning")


def regimes(rows=900):
    return np.random.default_rng(0).normal(size=(rows, 2)) + 3 * (np.arange(rows) // 30 % 3)[:, None]


def mixed_sources():
    return np.random.default_rng(0).laplace(size=(600, 2)) @ [[1, 0.5], [0.3, 1]]


def masked_ica():
    graph = gm.Graph()
    weights = gm.Param([[1.0, 0.0], [0.5, 1.0]], free=[[True, False], [True, True]])
    graph.edge(graph.nonlinear("x", 2), graph.gaussian("y", 2, bias=0, noise=0, observed=True), weights)
    return graph


KINDS = {
    "in memory": lambda: (gm.templates.hmm(2, 3), regimes(), {"restarts": 3}),
    "raced on a sample": lambda: (gm.templates.hmm(2, 3), gm.Blocks(np.split(regimes(), 3)), {"restarts": 3}),
    "incremental": lambda: (gm.templates.mog(2, 3), regimes(), {"restarts": 3, "blocks": 3}),
    "hard": lambda: (gm.templates.mog(2, 4), regimes(), {"restarts": 3, "hard": True}),
    "unmixed": lambda: (gm.templates.ica(2, 2), mixed_sources(), {"restarts": 3}),
    "unmixed under a mask": lambda: (masked_ica(), mixed_sources(), {}),
}


def ctrl_c(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_every_start_reports_and_any_report_can_stop_the_fit(kind, tmp_path):
    graph, data, options = KINDS[kind]()
    steps = []
    gm.fit(graph, data, callback=steps.append, **options)
    assert {step.start for step in steps} == set(range(options.get("restarts", 1)))
    for last in {1, len(steps) // 2 + 1, len(steps)}:
        path, calls = tmp_path / f"{last}.json", []

        def stop(step, path=path, calls=calls, last=last):
            assert path.exists()
            calls.append(step)
            if len(calls) == last:
                ctrl_c()

        fit = gm.fit(graph, data, callback=stop, checkpoint=path, **options)
        assert len(calls) == last and not fit.converged and any("interrupted" in note for note in fit.warnings)
        assert fit.log_likelihood == pytest.approx(gm.log_likelihood(fit.graph, data))
        assert gm.log_likelihood(gm.load(path), data) == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize("kind", KINDS)
def test_ctrl_c_after_the_last_iteration_still_returns_the_fit(kind, monkeypatch):
    graph, data, options = KINDS[kind]()
    whole, canonical = gm.fit(graph, data, **options), finish.canonical

    def once(*_):
        monkeypatch.setattr(finish, "canonical", canonical)
        ctrl_c()

    monkeypatch.setattr(finish, "canonical", once)
    fit = gm.fit(graph, data, **options)
    assert fit.log_likelihood == pytest.approx(whole.log_likelihood) and "interrupted" in fit.warnings[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_that_cannot_be_written_is_a_warning(kind, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    graph, data, options = KINDS[kind]()
    monkeypatch.setattr(checkpoint, "save", full_disk)
    with pytest.warns(gm.FitWarning, match="run.json.*No space left"):
        fit = gm.fit(graph, data, checkpoint=tmp_path / "run.json", **options)
    assert fit.log_likelihood == gm.fit(graph, data, **options).log_likelihood


def test_ctrl_c_stops_a_classifier_and_does_not_go_on_to_the_next_class():
    classifier = gm.Classifier(gm.templates.mog(2, 2), callback=ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        classifier.fit(regimes(), np.arange(900) % 2)
    assert not classifier.fits
