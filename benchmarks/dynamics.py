"""One EM iteration of a linear dynamical system with a diagonal noise. The answers are the parameters after one step.

DynamicFactorMQ has no bias to learn, so its loadings and noise differ. It is compared on the dynamics alone, which
depend on the whole E step.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor, triangle
from benchmarks.smoothing import linear_system
from benchmarks.timing import Answer, Race, em_iteration

ITERATIONS = 5
PEER_ITERATIONS = 2


def dynamics_race(rows: int, latent: int, dim: int) -> Race:
    rng, (true, data) = np.random.default_rng(1), linear_system(rows, latent, dim)
    start = {
        "x[t-1]->x": 0.8 * true["x[t-1]->x"],
        "x->y": true["x->y"] + 0.3 * rng.normal(size=(dim, latent)),
        "x.noise": np.eye(latent) / 2,
        "x.initial_mean": np.zeros(latent),
        "y.noise": np.ones(dim),
        "y.bias": np.zeros(dim),
    }
    by_hand = gm.Graph()
    y = by_hand.gaussian("y", dim, noise="diag", observed=True)
    x = by_hand.gaussian("x", latent, bias=0)
    by_hand.edge(x, y)
    by_hand.edge(x.lag(1), x)

    def fit(graph: gm.Graph, iterations: int) -> Answer:
        params = gm.fit(graph, data, max_iter=iterations, tol=0, accelerate=False).graph.params
        return {key: params[key] for key in start}

    graphs = {"template": gm.templates.lds(dim, latent), "by hand": by_hand}
    ours = [em_iteration(name, partial(fit, own.with_params(start)), ITERATIONS, 1) for name, own in graphs.items()]
    fits = {
        "dynamax": _dynamax(data, start),
        "DynamicFactorMQ": _statsmodels(data, start, collapsed=False),
        "DynamicFactorMQ (collapsed)": _statsmodels(data, start, collapsed=True),
    }
    means, moments = latent * dim + 2 * latent**2, latent * dim + latent**2 + triangle(latent)
    floor = Floor(rows * (means + moments), FLOAT * data.size)
    return Race(*ours, [em_iteration(name, own, PEER_ITERATIONS, 1) for name, own in fits.items()], floor)


def _dynamax(data: np.ndarray, start: Answer) -> Callable[[int], Answer]:
    """Its own E and M steps, jitted once as a whole, and then held to a diagonal noise and a unit first covariance."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    (dim, latent), jnp = start["x->y"].shape, jax.numpy
    model = LinearGaussianSSM(latent, dim)
    first, properties = model.initialize(
        dynamics_weights=jnp.asarray(start["x[t-1]->x"]),
        dynamics_covariance=jnp.asarray(start["x.noise"]),
        emission_weights=jnp.asarray(start["x->y"]),
        emission_covariance=jnp.diag(start["y.noise"]),
    )
    model.has_dynamics_bias, batch = False, jnp.asarray(data[None])

    @jax.jit
    def step(params, emissions):
        statistics, _ = jax.vmap(partial(model.e_step, params))(emissions)
        initial, dynamics, outputs = model.m_step(params, properties, statistics, None)[0]
        return params._replace(
            initial=initial._replace(cov=params.initial.cov),
            dynamics=dynamics._replace(bias=params.dynamics.bias),
            emissions=outputs._replace(cov=jnp.diag(jnp.diag(outputs.cov))),
        )

    def fit(iterations: int) -> Answer:
        params = first
        for _ in range(iterations):
            params = step(params, batch)
        initial, dynamics, outputs = jax.tree.map(np.asarray, params)
        found = dynamics.weights, outputs.weights, dynamics.cov, initial.mean, np.diag(outputs.cov), outputs.bias
        return dict(zip(start, found, strict=True))

    return fit


def _statsmodels(data: np.ndarray, start: Answer, collapsed: bool) -> Callable[[int], Answer]:
    from statsmodels.tools.sm_exceptions import ConvergenceWarning
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    dim, latent = start["x->y"].shape
    model = DynamicFactorMQ(data, factor_multiplicities=latent, idiosyncratic_ar1=False, standardize=False)
    model.ssm.initialize_known(start["x.initial_mean"], np.eye(latent))
    model.ssm.filter_collapsed = collapsed
    lower = np.tril_indices(latent)
    pieces = start["x->y"], start["x[t-1]->x"], np.linalg.cholesky(start["x.noise"])[lower], start["y.noise"]
    first = np.concatenate([piece.ravel() for piece in pieces])

    def fit(iterations: int) -> Answer:
        options = {"tolerance": -np.inf, "llf_decrease_action": "ignore", "return_params": True}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = model.fit_em(first, maxiter=iterations, **options)[dim * latent : -dim]
        root = np.zeros((latent, latent))
        root[lower] = found[latent**2 :]
        return {"x[t-1]->x": found[: latent**2].reshape(latent, latent), "x.noise": root @ root.T}

    return fit
