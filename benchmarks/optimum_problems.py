"""Models of real data sets that ship with scikit-learn and statsmodels, each with a peer that fits the same model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import statsmodels.api as sm
from hmmlearn.hmm import GaussianHMM
from sklearn import datasets
from sklearn.mixture import GaussianMixture

import gmengine as gm

_COLLAPSED = 1e-6  # of a column's variance: a peer's run that ends below this has no finite optimum

# From a seed, a log-likelihood. The flag asks for the peer's defaults, and not a thorough run from a random start.
Peer = Callable[[int, bool], float]


@dataclass(frozen=True)
class Problem:
    what: str
    graph: gm.Graph
    data: np.ndarray
    peer_name: str
    peer: Peer


def _standardised(data):
    data = np.asarray(data, float).reshape(len(data), -1)
    return (data - np.nanmean(data, 0)) / np.nanstd(data, 0)


def _growth(*columns):
    return _standardised(np.diff(np.log(sm.datasets.macrodata.load_pandas().data[list(columns)]), axis=0))


def _unless_collapsed(log_likelihood, covariances):
    smallest = np.linalg.eigvalsh(covariances).min() if covariances.ndim == 3 else covariances.min()
    return log_likelihood if smallest > _COLLAPSED else -np.inf


def mixture(what, data, states, form):
    def peer(seed, default):
        start = ("kmeans", "random_from_data", "k-means++")[seed % 3]
        thorough = {} if default else {"tol": 1e-7, "max_iter": 1000, "init_params": start}
        model = GaussianMixture(states, covariance_type=form, reg_covar=1e-8, random_state=seed, **thorough).fit(data)
        return _unless_collapsed(model.score(data) * len(data), model.covariances_)

    graph = gm.templates.mog(data.shape[1], states, noise=form)
    return Problem(f"{what}: mixture, {states} {form}", graph, data, "scikit-learn", peer)


def hmm(what, data, states, form):
    def peer(seed, default):
        thorough = {} if default else {"tol": 1e-5, "n_iter": 500, "covars_prior": 0, "covars_weight": 0}
        model = GaussianHMM(states, form, random_state=seed, implementation="scaling", **thorough).fit(data)
        return _unless_collapsed(model.score(data), model.covars_)

    graph = gm.templates.hmm(data.shape[1], states, noise=form)
    return Problem(f"{what}: HMM, {states} {form}", graph, data, "hmmlearn", peer)


def _statsmodels(model, seed, default):
    """A restart moves the default start at random, in the model's own unconstrained coordinates."""
    if default:
        return model.fit(disp=False, cov_type="none").llf
    start = model.untransform_params(model.start_params)
    start = start + np.random.default_rng(seed).normal(0, 0.5, len(start)) * np.maximum(np.abs(start), 0.5)
    return model.fit(start, transformed=False, disp=False, maxiter=300, cov_type="none").llf


def factors_with_gaps(what, data, latent):
    data = _standardised(np.where(np.random.default_rng(0).random(data.shape) < 0.15, np.nan, data))
    graph = gm.Graph()
    y = graph.gaussian("y", data.shape[1], bias=0, noise="diag", observed=True)
    graph.edge(graph.gaussian("x", latent, bias=0, noise=1), y)
    model = sm.tsa.DynamicFactor(data, k_factors=latent, factor_order=0)
    # Each row's factors are N(0, I) there too, but it holds the first row's at another prior unless told.
    model.ssm.initialize_known(np.zeros(model.k_states), np.eye(model.k_states))
    return Problem(f"{what}, 15% removed: FA, {latent}", graph, data, "statsmodels", partial(_statsmodels, model))


def dynamic_factor(what, data):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, noise=1, initial="stationary")
    graph.edge(x.lag(1), x)
    graph.edge(x, graph.gaussian("y", data.shape[1], bias=0, noise="diag", observed=True))
    model = sm.tsa.DynamicFactor(data, k_factors=1, factor_order=1)
    return Problem(f"{what}: dynamic factor", graph, data, "statsmodels", partial(_statsmodels, model))


def noisy_autoregression(what, data, order):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, initial="stationary")
    for lag in range(1, order + 1):
        graph.edge(x.lag(lag), x)
    graph.edge(x, graph.gaussian("y", bias=0, observed=True), 1)
    model = sm.tsa.SARIMAX(data, order=(order, 0, 0), measurement_error=True)
    return Problem(f"{what}: AR({order}) plus noise", graph, data, "statsmodels", partial(_statsmodels, model))


def _sunspots():
    return _standardised(np.sqrt(sm.datasets.sunspots.load_pandas().data.SUNACTIVITY))


def _sea_temperatures():
    return _standardised(sm.datasets.elnino.load_pandas().data.iloc[:30, 1:].to_numpy().ravel())


def _economy():
    return _standardised(sm.datasets.macrodata.load_pandas().data[["infl", "unemp", "tbilrate"]])


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "iris": lambda: mixture("Iris", _standardised(datasets.load_iris().data), 4, "diag"),
    "wine": lambda: mixture("Wine", _standardised(datasets.load_wine().data), 4, "diag"),
    "cancer": lambda: mixture(
        "Breast cancer", _standardised(datasets.load_breast_cancer().data[:, [0, 1, 4, 5]]), 3, "full"
    ),
    "growth": lambda: hmm("US growth", _growth("realgdp", "realcons", "realinv"), 3, "diag"),
    "economy": lambda: hmm("US inflation, jobs and rates", _economy(), 4, "full"),
    "elnino": lambda: hmm("El Niño", _sea_temperatures(), 4, "diag"),
    "diabetes": lambda: factors_with_gaps("Diabetes", datasets.load_diabetes().data[:150, [0, 2, 3, 6, 8, 9]], 2),
    "factor": lambda: dynamic_factor("US growth", _growth("realcons", "realinv", "realdpi", "cpi")),
    "sunspots": lambda: noisy_autoregression("Sunspots", _sunspots(), 2),
}
