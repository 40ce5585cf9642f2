"""Posterior draws have the joint moments, over all nodes and rows, that brute force gives."""

import numpy as np
import pandas as pd
import pytest
from oracle import brute_force
from oracle.cases import COUNTS, inference_case
from oracle.compare import assert_close, assert_names
from oracle.declare import declare
from oracle.model import length

import gmengine as gm

DRAWS = 2000


def joint_moments(model, sequence, names):
    """Of the named nodes' entries in every row, with discrete nodes as one-hot vectors."""
    unrolled, sources, log_joint = brute_force._weigh(model, sequence)
    weights, means, roots, counts = np.exp(log_joint - np.logaddexp.reduce(log_joint)), [], [], []
    for name in names:
        if name in unrolled.states:
            mean = np.eye(model.variables[name].size)[unrolled.states[name]]
        elif name in unrolled.rates:
            mean = np.where(np.isnan(unrolled.evidence[name]), unrolled.rates[name], unrolled.evidence[name])
        else:
            form = unrolled.forms[name].reshape(len(weights), -1, len(unrolled.flat))
            mean = form @ sources.mean
        means.append(mean.reshape(len(weights), -1))
        shape = (*means[-1].shape, sources.spread.shape[-1])
        roots.append(form @ sources.spread if name in unrolled.given else np.zeros(shape))
        counts.append(weights @ means[-1] * (name in unrolled.rates and np.isnan(unrolled.evidence[name]).ravel()))
    root = np.concatenate(roots, axis=1)
    mean, cov = brute_force._mix(weights, np.hstack(means), root @ root.mT)
    return mean, cov + np.diag(np.concatenate(counts))


def assert_have_moments(draws, mean, cov):
    """To five standard errors, and what a few draws of a rare state could add."""
    off, count, size = draws - mean, len(draws), np.sqrt(np.diag(cov))
    products = off.T @ off / count
    errors = np.sqrt(np.maximum((off**2).T @ off**2 / count - products**2, 0) / count)
    reach = np.abs(off).max(0) + (size > 1e-6)
    assert (np.abs(off.mean(0)) <= 5 * size / np.sqrt(count) + 5 * reach / count + 1e-7).all()
    assert (np.abs(products - cov) <= 5 * errors + 10 * np.outer(reach, reach) / count + 1e-10).all()


def level(initial="diffuse"):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=0.3, initial=initial)
    graph.edge(x.lag(1), x, 1)
    graph.edge(x, graph.gaussian("y", bias=0, noise=1, observed=True), 1)
    return graph


def switching():
    graph = gm.Graph()
    s = graph.discrete("s", ["calm", "wild"], table=[[0.8, 0.2], [0.3, 0.7]], initial=[0.5, 0.5])
    x = graph.gaussian("x", bias=0, noise=gm.diag([[0.2], [3]]), initial=(0, 1))
    graph.edge(s.lag(1), s)
    graph.edge(x.lag(1), x, 0.9)
    graph.switch(s, x, only="noise")
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.5, observed=True), 1)
    return graph


@pytest.mark.parametrize(("family", "seed"), [(f, seed) for f, count in COUNTS.items() for seed in range(count // 8)])
def test_draws_have_the_moments_of_brute_force(family, seed):
    case = inference_case(family, seed)
    model, answer = case.model, case.smoothed
    names = [*answer.probs, *(name for name, cov in answer.cov.items() if np.isfinite(cov).all())]
    drawn, start = gm.sample_posterior(declare(model), case.data, DRAWS, nodes=names, seed=seed), 0
    assert drawn.exact
    for piece in brute_force._pieces(model, case.data):
        rows, start = slice(start, start + length(piece)), start + length(piece)
        own = [
            np.eye(model.variables[n].size)[drawn[n][:, rows]] if n in answer.probs else drawn[n][:, rows]
            for n in names
        ]
        assert_have_moments(np.hstack([part.reshape(DRAWS, -1) for part in own]), *joint_moments(model, piece, names))


def test_independent_draws_of_the_marginals_fail_that_check():
    rows, y = np.arange(6), np.sin(np.arange(6.0))
    prior = 1 + 0.3 * np.minimum.outer(rows, rows)
    cov = np.linalg.inv(np.linalg.inv(prior) + np.eye(6))
    paths = gm.sample_posterior(level((0, 1)), y, DRAWS)["x"][:, :, 0]
    assert_have_moments(paths, cov @ y, cov)
    with pytest.raises(AssertionError):
        assert_have_moments(np.random.default_rng(0).permuted(paths, axis=0), cov @ y, cov)


def test_a_stationary_node_reads_the_state_drawn_before_the_first_row():
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=[[0.7, 0.3], [0.3, 0.7]], initial="stationary")
    x = graph.gaussian("x", bias=0, noise=0, initial="stationary")
    graph.edge(s.lag(1), s)
    graph.edge(s.lag(1), x, [0, 1])
    graph.edge(x, graph.gaussian("y", bias=0, noise=1, observed=True), 1)
    drawn = gm.sample_posterior(graph, [1.5, np.nan], 4 * DRAWS)
    before, first = drawn["x"][:, 0, 0].round(), drawn["s"][:, 0]
    assert_close(drawn["x"][:, 1, 0], first)
    assert abs(before.mean() - 1 / (1 + np.exp(-1))) < 0.02 and abs((before == first).mean() - 0.7) < 0.02


def test_shapes_labels_and_the_order_of_a_frame():
    graph = gm.Graph()
    s = graph.discrete("s", ["low", "high"], table=[[0.5, 0.5], [0.5, 0.5]], initial=[0.5, 0.5])
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.gaussian("y", bias=[0, 100], noise=1, observed=True))
    frame = pd.DataFrame({"id": list("ababa"), "y": [0, 100, 101, 1, np.nan]})
    drawn = gm.sample_posterior(graph, frame, 50, sequence="id", memory_limit=20_000)  # a few draws at a time
    assert {name: own.shape for name, own in drawn.items()} == {"s": (50, 5), "y": (50, 5, 1)}
    assert (drawn["s"][:, :4] == ["low", "high", "high", "low"]).all() and (
        drawn["y"][:, :4, 0] == frame.y.values[:4]
    ).all()
    assert ((drawn["y"][:, 4, 0] > 50) == (drawn["s"][:, 4] == "high")).all() and len(set(drawn["y"][:, 4, 0])) == 50
    again = (gm.sample_posterior(graph, frame, 50, sequence="id", memory_limit=20_000, seed=seed) for seed in (0, 1))
    assert [np.array_equal(own["y"], drawn["y"]) for own in again] == [True, False]


def test_explosive_dynamics_lose_no_precision():
    graph, y = level((0, 1)).with_params({"x[t-1]->x": 1.5}), np.sin(np.arange(300.0))
    paths, post = gm.sample_posterior(graph, y, 200)["x"], gm.infer(graph, y)["x"]
    scores = (paths - post.mean) / post.std
    assert np.abs(scores.mean(0)).max() < 0.3 and abs(scores.var() - 1) < 0.05


def test_what_zero_noise_settles_is_the_same_in_every_draw():
    rng = np.random.default_rng(0)
    y, loadings = rng.normal(size=(5, 3)), rng.normal(size=(3, 3))
    scores = gm.sample_posterior(gm.templates.pca(3, 2).with_params({"x->y": loadings[:, :2]}), y, 3)["x"]
    assert_close(scores, [np.linalg.lstsq(loadings[:, :2], y.T)[0].T] * 3, 1e-6)
    sources = gm.sample_posterior(gm.templates.ica(3).with_params({"x->y": loadings}), y, 2)["x"]
    assert_close(sources, [np.linalg.solve(loadings, y.T).T] * 2)


def test_chains_are_used_only_when_asked_for_and_say_so():
    y = np.array([0.1, -0.2, 3.0, np.nan, 2.5])
    with pytest.raises(gm.TooLargeError, match=r"Exact draws are out of reach.*'auto'"):
        gm.sample_posterior(switching(), y, 10)
    tuning = gm.Tuning(chains=500, draws=10, burn_in=20)
    drawn = gm.sample_posterior(switching(), y, DRAWS, method="auto", tuning=tuning)
    assert (drawn.exact, drawn.method) == (False, "gibbs")
    paths = np.array(list(np.ndindex(*[2] * 5)))
    given = gm.infer(switching(), [{"y": y, "s": np.array(["calm", "wild"])[path]} for path in paths])
    weights = np.exp(given.row_log_likelihood.reshape(32, 5).sum(1))
    weights /= weights.sum()
    assert_close((drawn["s"] == "wild").mean(0), weights @ paths, 0.05)
    assert_close(drawn["y"].mean(0)[:, 0], weights @ given["y"].mean.reshape(32, 5), 0.06)


def test_what_the_data_leave_undetermined_is_refused():
    with pytest.raises(gm.DataError) as failure:
        gm.sample_posterior(level(), [np.ones(2), np.full(2, np.nan)], 5)
    assert_names(failure.value, "'x'", "undetermined", "row 0 of sequence 1")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"draws": 10**12}, "fewer draws"),
        ({"nodes": "z"}, "no node 'z'"),
        ({"method": "structured"}, "no paths"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(gm.Error, match=cause):
        gm.sample_posterior(level(), [1.0, 2.0], **{"draws": 5} | options)
