"""Smoothed means and covariances of a linear dynamical system with a diagonal observation noise."""

from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.timing import Answer, Contender, Race

_METHODS = {
    "conventional": {},
    "univariate": {"filter_univariate": True},
    "collapsed": {"filter_collapsed": True},
    "collapsed univariate": {"filter_collapsed": True, "filter_univariate": True},
}


def smoother_race(rows: int, latent: int, dim: int, missing: float = 0.0) -> Race:
    rng = np.random.default_rng(0)
    root = rng.normal(size=(latent, latent))
    a, c = 0.95 * np.linalg.qr(rng.normal(size=(latent, latent)))[0], rng.normal(size=(dim, latent))
    q, r = 0.1 * (root @ root.T / latent + np.eye(latent)), rng.uniform(0.5, 2, dim)
    values = {"x[t-1]->x": a, "x->y": c, "x.noise": q, "y.noise": r, "x.initial_mean": np.zeros(latent)}
    template = gm.templates.lds(dim, latent).with_params(values)
    data = np.ascontiguousarray(gm.sample(template, rows)["y"])
    data[rng.random(data.shape) < missing] = np.nan

    by_hand = gm.Graph()
    y = by_hand.gaussian("y", dim, bias=0, noise=r, observed=True)
    x = by_hand.gaussian("x", latent, bias=0, noise=q, initial=(0, 1))
    by_hand.edge(x, y, c)
    by_hand.edge(x.lag(1), x, a)

    def smooth(graph: gm.Graph) -> Answer:
        state = gm.infer(graph, data)["x"]
        return {"mean": state.mean, "cov": state.cov}

    peers = [Contender(f"statsmodels ({name})", _statsmodels(data, a, c, q, r, how)) for name, how in _METHODS.items()]
    return Race(Contender("template", partial(smooth, template)), Contender("by hand", partial(smooth, by_hand)), peers)


def _statsmodels(data: np.ndarray, a: np.ndarray, c: np.ndarray, q: np.ndarray, r: np.ndarray, method: dict):
    """Built and bound to the data outside the timing, and asked for nothing but the states and their covariances."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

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
