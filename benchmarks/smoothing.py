"""Smoothed means and covariances of a linear dynamical system with a diagonal observation noise."""

from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor, triangle
from benchmarks.timing import Answer, Contender, Race

_METHODS = {
    "conventional": {},
    "univariate": {"filter_univariate": True},
    "collapsed": {"filter_collapsed": True},
    "collapsed univariate": {"filter_collapsed": True, "filter_univariate": True},
}


def linear_system(rows: int, latent: int, dim: int) -> tuple[Answer, np.ndarray]:
    """The parameters of a stable system, and rows drawn from it."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(latent, latent))
    a, c = 0.95 * np.linalg.qr(rng.normal(size=(latent, latent)))[0], rng.normal(size=(dim, latent))
    q, r = 0.1 * (root @ root.T / latent + np.eye(latent)), rng.uniform(0.5, 2, dim)
    values = {"x[t-1]->x": a, "x->y": c, "x.noise": q, "y.noise": r, "x.initial_mean": np.zeros(latent)}
    return values, np.ascontiguousarray(gm.sample(linear_graph(values), rows)["y"])


def linear_graph(values: Answer) -> gm.Graph:
    graph, (dim, latent) = gm.Graph(), values["x->y"].shape
    y = graph.gaussian("y", dim, bias=0, noise=values["y.noise"], observed=True)
    x = graph.gaussian("x", latent, bias=0, noise=values["x.noise"], initial=(0, 1))
    graph.edge(x, y, values["x->y"])
    graph.edge(x.lag(1), x, values["x[t-1]->x"])
    return graph


def smoother_race(rows: int, latent: int, dim: int, missing: float = 0.0) -> Race:
    values, data = linear_system(rows, latent, dim)
    data[np.random.default_rng(1).random(data.shape) < missing] = np.nan
    graphs = {"template": gm.templates.lds(dim, latent).with_params(values), "by hand": linear_graph(values)}

    def smooth(graph: gm.Graph) -> Answer:
        state = gm.infer(graph, data)["x"]
        return {"mean": state.mean, "cov": state.cov}

    peers = [Contender(f"statsmodels ({name})", _statsmodels(data, values, how)) for name, how in _METHODS.items()]
    # Gaps leave no steady state: each pass maps a covariance in every row, and each gap takes a term from a precision.
    means, covariances = latent * dim + 2 * latent**2, 3 * latent**3 + missing * dim * triangle(latent)
    floor = Floor(rows * (means + (covariances if missing else 0)), FLOAT * rows * (dim + latent + latent**2))
    return Race(*(Contender(name, partial(smooth, graph)) for name, graph in graphs.items()), peers, floor)


def _statsmodels(data: np.ndarray, values: Answer, method: dict):
    """Built and bound to the data outside the timing, and asked for nothing but the states and their covariances."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

    a, c, q, r = (values[key] for key in ("x[t-1]->x", "x->y", "x.noise", "y.noise"))
    dim, latent = c.shape
    model = KalmanSmoother(dim, latent, smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    model.bind(data)
    model["transition"], model["design"], model["selection"] = a, c, np.eye(latent)
    model["state_cov"], model["obs_cov"] = q, np.diag(r)
    model.initialize_known(np.zeros(latent), np.eye(latent))
    model.set_filter_method(**method)

    def smooth() -> Answer:
        result = model.smooth(update_representation=False, update_filter=False)
        return {"mean": result.smoothed_state.T, "cov": result.smoothed_state_cov.transpose(2, 0, 1)}

    return smooth
