"""One EM iteration of a Gaussian mixture and of an HMM, with full covariances. The answers are the new parameters."""

from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.timing import Answer, Race, em_iteration

ITERATIONS = 5


def mixture_race(rows: int, states: int, dim: int) -> Race:
    weights = {"s.table": np.full(states, 1 / states)}
    data, start = _problem(gm.templates.mog(dim, states), rows, weights, weights, spread=1.0)
    graphs = gm.templates.mog(dim, states), _by_hand(dim, states, lagged=False)
    peers = [em_iteration("scikit-learn", partial(_scikit_learn, data, start), ITERATIONS)]
    return _race(graphs, data, start, peers)


def hmm_race(rows: int, states: int, dim: int) -> Race:
    def chain(stay: float) -> Answer:
        return {"s.initial": np.full(states, 1 / states), "s.table": stay * np.eye(states) + (1 - stay) / states}

    data, start = _problem(gm.templates.hmm(dim, states), rows, chain(0.9), chain(0.7), spread=2.0)
    graphs = gm.templates.hmm(dim, states), _by_hand(dim, states, lagged=True)
    peers = [
        em_iteration("hmmlearn", partial(_hmmlearn, data, start), ITERATIONS),
        em_iteration("dynamax", _dynamax(data, start), ITERATIONS),
    ]
    return _race(graphs, data, start, peers)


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


def _race(graphs: tuple[gm.Graph, gm.Graph], data: np.ndarray, start: Answer, peers: list) -> Race:
    def fit(graph: gm.Graph, iterations: int) -> Answer:
        params = gm.fit(graph, data, max_iter=iterations, tol=0, accelerate=False).graph.params
        return {key: params[key] for key in ("s.table", "y.bias", "y.noise")}

    template, by_hand = (partial(fit, graph.with_params(start)) for graph in graphs)
    return Race(em_iteration("template", template, ITERATIONS), em_iteration("by hand", by_hand, ITERATIONS), peers)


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


def _hmmlearn(data: np.ndarray, start: Answer, iterations: int) -> Answer:
    from hmmlearn.hmm import GaussianHMM

    options = {"covars_prior": 0, "tol": -np.inf, "init_params": "", "implementation": "scaling"}
    model = GaussianHMM(len(start["s.table"]), "full", n_iter=iterations, **options)
    model.startprob_, model.transmat_ = start["s.initial"].copy(), start["s.table"].copy()
    model.means_, model.covars_ = start["y.bias"].copy(), start["y.noise"].copy()
    model.fit(data)
    return {"s.table": model.transmat_, "y.bias": model.means_, "y.noise": model.covars_}


def _dynamax(data: np.ndarray, start: Answer):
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
    batch, state = jax.numpy.asarray(data[None]), model.initialize_m_step_state(first, properties)

    @jax.jit
    def step(params, emissions):
        statistics, _ = jax.vmap(partial(model.e_step, params))(emissions)
        params = model.m_step(params, properties, statistics, state)[0]
        counts = statistics[2]["sum_w"][0, :, None, None]  # its prior still adds 2 (dim + 1) to these: undo that
        covs = params.emissions.covs * (counts + 2 * (dim + 1)) / counts
        return params._replace(emissions=params.emissions._replace(covs=covs))

    def fit(iterations: int) -> Answer:
        params = first
        for _ in range(iterations):
            params = step(params, batch)
        found = params.transitions.transition_matrix, params.emissions.means, params.emissions.covs
        return dict(zip(("s.table", "y.bias", "y.noise"), map(np.asarray, found), strict=True))

    return fit
