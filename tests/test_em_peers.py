"""From the same start, generic EM takes the same steps as libraries that know one model each."""

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM, GaussianHMM, PoissonHMM
from oracle.compare import assert_close
from oracle.values import covariance
from pykalman import KalmanFilter
from sklearn.mixture import GaussianMixture

import gmengine as gm

pytestmark = [
    pytest.mark.filterwarnings("ignore::gmengine.FitWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

STEPS = 6
LENGTHS = [120, 1, 45, 80]
INITIAL = np.array([0.5, 0.3, 0.2])
TRANSITION = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.25, 0.25, 0.5]])


def assert_retraces(graph, data, score, step):
    """`score()` is the peer's likelihood now; `step()` runs one of its iterations and gives its values."""
    history = [score()]
    for count in range(1, STEPS + 1):
        expected = step()
        history.append(score())
        fit = gm.fit(graph, data, max_iter=count, accelerate=False, tol=0)
        for key, value in expected.items():
            assert_close(fit.graph.params[key], value, what=f"{key} after {count} iterations")
        assert_close(fit.history, history, 1e-10, "history")
        assert_close(fit.log_likelihood, history[-1], 1e-10, "log_likelihood")
    assert history[-1] > history[0] + 1


def sticky_states(rng):
    return np.cumsum(rng.random(sum(LENGTHS)) < 0.15) % 3


def clusters(rng):
    centres = np.array([[0.0, 0.0], [2.5, 1.0], [-1.0, 3.0]])
    return centres[sticky_states(rng)] + rng.normal(size=(sum(LENGTHS), 2)) @ [[1.0, 0.4], [0.0, 0.7]]


def sequences(values):
    return [{"y": part} for part in np.split(values, np.cumsum(LENGTHS)[:-1])]


def chain():
    graph = gm.Graph()
    s = graph.discrete("s", 3, table=gm.Param(TRANSITION), initial=gm.Param(INITIAL))
    graph.edge(s.lag(1), s)
    return graph, s


def add_gaussian_child(graph, s, form, rng):
    """Returns the start of its means and of its noise, and the graph with that start."""
    means = rng.normal(1, 1, (3, 2))
    noise = covariance(rng, (2,), "full") if form == "tied" else covariance(rng, (3, 2), form)
    y = graph.gaussian("y", 2, noise="full" if form == "tied" else form, observed=True)
    graph.switch(s, y, only=["bias"] if form == "tied" else None)
    return means, noise, graph.with_params({"y.bias": means, "y.noise": noise})


def assert_retraces_hmmlearn(graph, peer, values, emissions):
    peer.startprob_, peer.transmat_ = INITIAL.copy(), TRANSITION.copy()

    def step():
        peer.fit(values, LENGTHS)
        return {"s.initial": peer.startprob_, "s.table": peer.transmat_} | emissions()

    data = sequences(values[:, 0] if values.shape[1] == 1 else values)
    assert_retraces(graph, data, lambda: peer.score(values, LENGTHS), step)


@pytest.mark.parametrize("form", ["full", "diag", "spherical", "tied"])
def test_gaussian_hmm_retraces_hmmlearn(form):
    rng = np.random.default_rng(0)
    means, noise, graph = add_gaussian_child(*chain(), form, rng)
    peer = GaussianHMM(3, form, min_covar=0, covars_prior=0, n_iter=1, init_params="")
    peer.means_, peer.covars_ = means.copy(), noise.copy()

    def emissions():
        held = peer._covars_  # the public attribute expands every form to a stack of matrices
        return {"y.bias": peer.means_, "y.noise": held[:, 0] if form == "spherical" else held}

    assert_retraces_hmmlearn(graph, peer, clusters(rng), emissions)


def test_categorical_hmm_retraces_hmmlearn():
    rng = np.random.default_rng(1)
    symbols = (sticky_states(rng) + rng.choice(5, sum(LENGTHS), p=[0.7, 0.1, 0.1, 0.05, 0.05])) % 5
    table = rng.dirichlet(np.full(5, 3.0), 3)
    graph, s = chain()
    graph.edge(s, graph.discrete("y", 5, table=gm.Param(table), observed=True))
    peer = CategoricalHMM(3, n_features=5, n_iter=1, init_params="")
    peer.emissionprob_ = table.copy()
    assert_retraces_hmmlearn(graph, peer, symbols[:, None], lambda: {"y.table": peer.emissionprob_})


def test_poisson_hmm_retraces_hmmlearn():
    rng = np.random.default_rng(2)
    counts = rng.poisson(np.array([[1.0, 8.0], [5.0, 5.0], [12.0, 2.0]])[sticky_states(rng)])
    rates = rng.uniform(2, 8, (3, 2))
    graph, s = chain()
    graph.switch(s, graph.poisson("y", 2, rate=gm.Param(rates)))
    peer = PoissonHMM(3, n_iter=1, init_params="")
    peer.lambdas_ = rates.copy()
    assert_retraces_hmmlearn(graph, peer, counts, lambda: {"y.rate": peer.lambdas_})


@pytest.mark.parametrize("form", ["full", "diag", "spherical", "tied"])
def test_mixture_retraces_scikit_learn(form):
    rng, graph = np.random.default_rng(3), gm.Graph()
    means, noise, graph = add_gaussian_child(graph, graph.discrete("s", 3, table=gm.Param(INITIAL)), form, rng)
    y = clusters(rng)
    precisions = np.linalg.inv(noise) if form in ("full", "tied") else 1 / noise
    start = {"weights_init": INITIAL, "means_init": means, "precisions_init": precisions}
    peer = GaussianMixture(3, covariance_type=form, reg_covar=0, tol=0, max_iter=1, warm_start=True, **start)
    at_start = [GaussianMixture(**peer.get_params()).fit(y).lower_bound_ * len(y)]  # the first E step's figure

    def step():
        peer.fit(y)
        return {"s.table": peer.weights_, "y.bias": peer.means_, "y.noise": peer.covariances_}

    assert_retraces(graph, y, lambda: at_start.pop() if at_start else peer.score(y) * len(y), step)


PYKALMAN_NAMES = {
    "x[t-1]->x": "transition_matrices",
    "x->y": "observation_matrices",
    "x.noise": "transition_covariance",
    "y.noise": "observation_covariance",
    "x.initial_mean": "initial_state_mean",
    "x.initial_cov": "initial_state_covariance",
    "x.bias": "transition_offsets",
    "y.bias": "observation_offsets",
}


@pytest.mark.parametrize(
    "learnt",
    [
        ["x[t-1]->x", "x->y", "x.noise", "y.noise", "x.initial_mean", "x.initial_cov"],
        ["x.noise", "y.noise"],
        ["x[t-1]->x", "x->y", "x.initial_cov"],
        ["x.bias", "y.bias"],
    ],
    ids=["all but the biases", "noises", "weights", "biases"],
)
def test_linear_dynamical_system_retraces_pykalman(learnt):
    """pykalman updates a bias after the weight and noise, not jointly, so biases are learnt on their own."""
    rng = np.random.default_rng(4)
    y = np.cumsum(rng.normal(size=(60, 2)), axis=0) @ rng.normal(0, 0.5, (2, 3)) + rng.normal(size=(60, 3))
    start = {"x[t-1]->x": np.array([[0.7, 0.2], [-0.1, 0.6]]), "x->y": rng.normal(size=(3, 2))}
    start |= {key: covariance(rng, (n,), "full") for key, n in [("x.noise", 2), ("y.noise", 3), ("x.initial_cov", 2)]}
    start |= {key: rng.normal(size=n) for key, n in [("x.bias", 2), ("y.bias", 3), ("x.initial_mean", 2)]}
    value = {key: gm.Param(array) if key in learnt else array for key, array in start.items()}

    graph, initial = gm.Graph(), (value["x.initial_mean"], value["x.initial_cov"])
    x = graph.gaussian("x", 2, bias=value["x.bias"], noise=value["x.noise"], initial=initial)
    graph.edge(x.lag(1), x, value["x[t-1]->x"])
    graph.edge(x, graph.gaussian("y", 3, bias=value["y.bias"], noise=value["y.noise"], observed=True), value["x->y"])
    peer = KalmanFilter(**{PYKALMAN_NAMES[key]: array.copy() for key, array in start.items()})

    def step():
        peer.em(y, n_iter=1, em_vars=[PYKALMAN_NAMES[key] for key in learnt])
        return {key: getattr(peer, name) for key, name in PYKALMAN_NAMES.items()}

    assert_retraces(graph, y, lambda: peer.loglikelihood(y), step)
