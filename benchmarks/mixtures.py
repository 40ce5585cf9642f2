"""Gaussian mixtures and HMMs with full covariances: an EM iteration, whose answer is the parameters, and Viterbi."""

from functools import partial
from typing import Any

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor, triangle
from benchmarks.timing import Answer, Contender, Race, em_iteration

ITERATIONS = 5


def mixture_race(rows: int, states: int, dim: int) -> Race:
    weights = {"s.table": np.full(states, 1 / states)}
    data, start = _problem(gm.templates.mog(dim, states), rows, weights, weights, spread=1.0)
    graphs = {"template": gm.templates.mog(dim, states), "by hand": _by_hand(dim, states, lagged=False)}
    peers = [em_iteration("scikit-learn", partial(_scikit_learn, data, start), ITERATIONS)]
    floor = Floor(rows * 2 * _densities(states, dim), FLOAT * data.size)
    return Race(*_ours(graphs, data, start, ITERATIONS), peers, floor)


def hmm_race(rows: int, states: int, dim: int) -> Race:
    graphs, data, start = _chain_problem(rows, states, dim)
    peers = [
        em_iteration("hmmlearn", partial(_hmmlearn, data, None, start), ITERATIONS),
        em_iteration("dynamax", _dynamax(data[None], start), ITERATIONS),
    ]
    return Race(*_ours(graphs, data, start, ITERATIONS), peers, _chain_floor(rows, states, dim))


def small_race(rows: int, states: int, dim: int) -> Race:
    """So few rows that the time is all overhead."""
    (graphs, data, start), iterations = _chain_problem(rows, states, dim), 20
    peer = em_iteration("hmmlearn", partial(_hmmlearn, data, None, start), iterations)
    return Race(*_ours(graphs, data, start, iterations), [peer], _chain_floor(rows, states, dim))


def sequences_race(sequences: int, length: int, states: int, dim: int) -> Race:
    graphs, data, start = _chain_problem(sequences * length, states, dim)
    batch, checked = data.reshape(sequences, length, dim), 2
    peers = [
        em_iteration("hmmlearn", partial(_hmmlearn, data, [length] * sequences, start), 1, checked),  # it takes seconds
        em_iteration("dynamax", _dynamax(batch, start), ITERATIONS, checked),
    ]
    return Race(*_ours(graphs, list(batch), start, ITERATIONS, checked), peers, _chain_floor(len(data), states, dim))


def viterbi_race(rows: int, states: int, dim: int) -> Race:
    graphs, data, start = _chain_problem(rows, states, dim)
    model = _hmmlearn_model(start)

    def decode(graph: gm.Graph) -> Answer:
        return {"path": gm.decode(graph, data)["s"]}

    ours = [Contender(name, partial(decode, graph.with_params(start))) for name, graph in graphs.items()]
    peer = Contender("hmmlearn", lambda: {"path": model.decode(data)[1]}, tolerance=0)
    # An addition and a comparison count as one multiply-add.
    return Race(*ours, [peer], Floor(rows * (_densities(states, dim) + states**2), FLOAT * rows * (dim + 1)))


def _densities(states: int, dim: int) -> int:
    """Multiply-adds for a row's log density in every state, and as many for its share of their moments."""
    return states * (triangle(dim) + dim)


def _chain_floor(rows: int, states: int, dim: int) -> Floor:
    """Forward, backward and the counts each take one pass over the table."""
    return Floor(rows * (2 * _densities(states, dim) + 3 * states**2), FLOAT * rows * dim)


def _chain_problem(rows: int, states: int, dim: int) -> tuple[dict[str, gm.Graph], np.ndarray, Answer]:
    def chain(stay: float) -> Answer:
        return {"s.initial": np.full(states, 1 / states), "s.table": stay * np.eye(states) + (1 - stay) / states}

    graphs = {"template": gm.templates.hmm(dim, states), "by hand": _by_hand(dim, states, lagged=True)}
    return graphs, *_problem(graphs["template"], rows, chain(0.9), chain(0.7), spread=2.0)


def _by_hand(dim: int, states: int, lagged: bool) -> gm.Graph:
    graph = gm.Graph()
    y = graph.gaussian("y", dim, observed=True)
    s = graph.discrete("s", states)
    graph.switch(s, y)
    if lagged:
        graph.edge(s.lag(1), s)
    return graph


def _problem(graph: gm.Graph, rows: int, true: Answer, first: Answer, spread: float) -> tuple[np.ndarray, Answer]:
    """Rows drawn from overlapping states, and a start some way from the truth."""
    rng, states, dim = np.random.default_rng(0), graph["s"].dim, graph["y"].dim
    means, roots = spread * rng.normal(size=(states, dim)), rng.normal(size=(states, dim, dim))
    noise = roots @ roots.swapaxes(1, 2) / (2 * dim) + np.eye(dim) / 2
    data = gm.sample(graph.with_params({**true, "y.bias": means, "y.noise": noise}), rows)["y"]
    start = {"y.bias": means + 0.3 * rng.normal(size=means.shape), "y.noise": np.tile(np.eye(dim), (states, 1, 1))}
    return np.ascontiguousarray(data), first | start


def _ours(
    graphs: dict[str, gm.Graph], data: Any, start: Answer, timed: int, checked: int | None = None
) -> list[Contender]:
    def fit(graph: gm.Graph, iterations: int) -> Answer:
        params = gm.fit(graph, data, max_iter=iterations, tol=0, accelerate=False).graph.params
        return {key: params[key] for key in ("s.table", "y.bias", "y.noise")}

    return [em_iteration(name, partial(fit, own.with_params(start)), timed, checked) for name, own in graphs.items()]


def _scikit_learn(data: np.ndarray, start: Answer, iterations: int) -> Answer:
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(
        len(start["s.table"]),
        tol=0,
        reg_covar=0,
        max_iter=iterations,
        init_params="random_from_data",
        weights_init=start["s.table"],
        means_init=start["y.bias"],
        precisions_init=np.linalg.inv(start["y.noise"]),
    ).fit(data)
    return {"s.table": model.weights_, "y.bias": model.means_, "y.noise": model.covariances_}


def _hmmlearn_model(start: Answer, iterations: int = 1) -> Any:
    from hmmlearn.hmm import GaussianHMM

    options = {"covars_prior": 0, "tol": -np.inf, "init_params": "", "implementation": "scaling"}
    model = GaussianHMM(len(start["s.table"]), "full", n_iter=iterations, **options)
    model.startprob_, model.transmat_ = start["s.initial"].copy(), start["s.table"].copy()
    model.means_, model.covars_ = start["y.bias"].copy(), start["y.noise"].copy()
    return model


def _hmmlearn(data: np.ndarray, lengths: list[int] | None, start: Answer, iterations: int) -> Answer:
    model = _hmmlearn_model(start, iterations).fit(data, lengths)
    return {"s.table": model.transmat_, "y.bias": model.means_, "y.noise": model.covars_}


def _dynamax(sequences: np.ndarray, start: Answer):
    """Its own E and M steps, jitted once as a whole: `fit_em` would compile again on every call."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import GaussianHMM

    states, dim = start["y.bias"].shape
    model = GaussianHMM(  # with its priors as flat as it allows
        states,
        dim,
        initial_probs_concentration=1 + 1e-12,
        transition_matrix_concentration=1 + 1e-12,
        emission_prior_concentration=1e-10,
        emission_prior_scale=1e-10,
        emission_prior_extra_df=0.0,
    )
    first, properties = model.initialize(
        initial_probs=jax.numpy.asarray(start["s.initial"]),
        transition_matrix=jax.numpy.asarray(start["s.table"]),
        emission_means=jax.numpy.asarray(start["y.bias"]),
        emission_covariances=jax.numpy.asarray(start["y.noise"]),
    )
    batch, state = jax.numpy.asarray(sequences), model.initialize_m_step_state(first, properties)

    @jax.jit
    def step(params, emissions):
        statistics, _ = jax.vmap(partial(model.e_step, params))(emissions)
        params = model.m_step(params, properties, statistics, state)[0]
        counts = statistics[2]["sum_w"].sum(0)[:, None, None]  # its prior still adds 2 (dim + 1) to these: undo that
        covs = params.emissions.covs * (counts + 2 * (dim + 1)) / counts
        return params._replace(emissions=params.emissions._replace(covs=covs))

    def fit(iterations: int) -> Answer:
        params = first
        for _ in range(iterations):
            params = step(params, batch)
        found = params.transitions.transition_matrix, params.emissions.means, params.emissions.covs
        return dict(zip(("s.table", "y.bias", "y.noise"), map(np.asarray, found), strict=True))

    return fit
