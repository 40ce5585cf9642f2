"""Maximum a posteriori fits, against the modes of conjugate posteriors and against direct search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle.compare import assert_never_falls
from scipy import optimize, special, stats

import gmengine as gm
from gmengine.priors import Dirichlet, Gamma, InverseGamma, InverseWishart, Normal

RANDOM = np.random.default_rng(0)
Y, U = RANDOM.normal(size=(40, 2)) @ [[1, 0.6], [0, 2]] + 1, RANDOM.normal(size=(40, 2))
STATES, COUNTS = RANDOM.integers(3, size=40), RANDOM.poisson(3, 40)


def fitted(graph, data, log_prior=None):
    fit = gm.fit(graph, data, tol=1e-13)
    assert_never_falls(fit.history)
    assert_allclose(fit.log_likelihood, gm.log_likelihood(fit.graph, data))
    if log_prior:
        assert_allclose(fit.history[-1] - fit.log_likelihood, np.sum(log_prior(fit.graph.params)))
    return fit.graph.params


def maximum(objective, size):
    return optimize.minimize(lambda v: -objective(v), np.zeros(size), method="BFGS", jac="3-point", tol=1e-9).x


@pytest.mark.parametrize("prior", [Dirichlet([2, 3, 5]), stats.dirichlet([2, 3, 5]), [2, 3, 5]])
def test_dirichlet_adds_counts_to_a_chain(prior):
    graph = gm.Graph()
    s = graph.discrete("s", 3, table=gm.Param(prior=prior), initial=gm.Param(prior=2), observed=True)
    graph.edge(s.lag(1), s)
    params = fitted(
        graph,
        STATES,
        lambda p: [*stats.dirichlet([2, 3, 5]).logpdf(p["s.table"].T), stats.dirichlet([2] * 3).logpdf(p["s.initial"])],
    )
    counts = np.bincount(3 * STATES[:-1] + STATES[1:]).reshape(3, 3) + np.array([1, 2, 4])
    assert_allclose(params["s.table"], counts / counts.sum(1, keepdims=True), atol=1e-7)
    assert_allclose(params["s.initial"], (1 + np.eye(3)[STATES[0]]) / 4, atol=1e-7)


def test_a_masked_and_tied_table_takes_its_prior_once():
    graph, table = gm.Graph(), gm.Param([0.2, 0.4, 0.4], free=[False, True, True], prior=Dirichlet([9, 9, 2]))
    for name in "ab":
        graph.discrete(name, 3, table=table, observed=True)
    counts = np.bincount(STATES)[1:] + np.array([8, 1])
    params = fitted(graph, {"a": STATES[:20], "b": STATES[20:]})
    assert_allclose(params["b.table"], [0.2, *(0.8 * counts / counts.sum())], atol=1e-7)


@pytest.mark.parametrize("prior", [Gamma(4, 2), stats.gamma(4, scale=0.5)])
def test_gamma_on_switched_rates(prior):
    graph = gm.Graph()
    s = graph.discrete("s", 3, table=[0.2, 0.3, 0.5], observed=True)
    graph.switch(s, graph.poisson("n", rate=gm.Param(prior=prior)))
    params = fitted(graph, {"s": STATES, "n": COUNTS}, lambda p: stats.gamma(4, scale=0.5).logpdf(p["n.rate"]))
    assert_allclose(params["n.rate"][:, 0], (np.bincount(STATES, COUNTS) + 3) / (np.bincount(STATES) + 2), rtol=1e-6)


@pytest.mark.parametrize(
    ("form", "prior", "peer", "mode"),
    [
        ("full", InverseWishart(5, [1, 2]), stats.invwishart(5, np.diag([1, 2])), (Y.T @ Y + np.diag([1, 2])) / 48),
        (
            "full",
            stats.invwishart(4, np.eye(2) + 1),
            stats.invwishart(4, np.eye(2) + 1),
            (Y.T @ Y + np.eye(2) + 1) / 47,
        ),
        ("diag", InverseGamma(3, [1, 2]), stats.invgamma(3, scale=[1, 2]), ((Y**2).sum(0) / 2 + [1, 2]) / 24),
        ("spherical", stats.invgamma(3, scale=2), stats.invgamma(3, scale=2), ((Y**2).sum() / 2 + 2) / 44),
    ],
)
def test_priors_on_each_form_of_noise(form, prior, peer, mode):
    graph = gm.Graph()
    graph.gaussian("y", 2, bias=0, noise=gm.Param(form=form, prior=prior), observed=True)
    assert_allclose(fitted(graph, Y, lambda p: peer.logpdf(p["y.noise"]))["y.noise"], mode, rtol=1e-6)


def test_a_noise_tied_across_sizes_and_masked_noises():
    graph, shared = gm.Graph(), gm.Param(form="spherical", prior=InverseGamma(3, 2))
    graph.gaussian("a", 1, bias=0, noise=shared, observed=True)
    graph.gaussian("b", 2, bias=0, noise=shared, observed=True)
    graph.gaussian("c", 2, bias=0, noise=gm.Param([1, 5], free=[1, 0], prior=InverseGamma(3, 2)), observed=True)
    held = gm.Param(np.eye(2), free=1 - np.eye(2), prior=InverseWishart(9, [[4, -3], [-3, 4]]))
    graph.gaussian("d", 2, bias=0, noise=held, observed=True)
    params = fitted(graph, {"a": U[:, 0], "b": Y, "c": Y, "d": U})
    assert_allclose(params["a.noise"], (((Y**2).sum() + U[:, 0] @ U[:, 0]) / 2 + 2) / 64, rtol=1e-6)
    assert_allclose(params["c.noise"], [(Y[:, 0] @ Y[:, 0] / 2 + 2) / 24, 5], rtol=1e-6)

    def posterior(v):
        cov = np.eye(2) + np.tanh(v[0]) * (1 - np.eye(2))
        return stats.multivariate_normal(cov=cov).logpdf(U).sum() + stats.invwishart(9, [[4, -3], [-3, 4]]).logpdf(cov)

    assert_allclose(params["d.noise"][0, 1], np.tanh(maximum(posterior, 1)[0]), atol=1e-5)


@pytest.mark.parametrize("free", [np.ones((2, 2), bool), np.tri(2, dtype=bool)])
@pytest.mark.parametrize("noise", [np.diag([1.0, 3]), np.array([[1, 0.7], [0.7, 3]])])
def test_normal_priors_give_ridge_regression(noise, free):
    graph, std = gm.Graph(), np.array([[0.1, 0.2], [0.3, 1]])
    declared = noise if noise[0, 1] else np.diag(noise)
    y = graph.gaussian("y", 2, bias=gm.Param(prior=stats.norm(2, 0.5)), noise=declared, observed=True)
    graph.edge(graph.input("u", 2), y, gm.Param(np.ones((2, 2)), free=free, prior=Normal(0.5, std)))
    params = fitted(graph, {"y": Y, "u": U})

    def posterior(v):
        weight = np.where(free, v[2:].reshape(2, 2), 1)
        likelihood = stats.multivariate_normal(cov=noise).logpdf(Y - v[:2] - U @ weight.T).sum()
        return likelihood - (((v[:2] - 2) / 0.5) ** 2).sum() / 2 - (((weight - 0.5) / std) ** 2).sum() / 2

    best = maximum(posterior, 6)
    assert_allclose(params["y.bias"], best[:2], atol=1e-5)
    assert_allclose(params["u->y"], np.where(free, best[2:].reshape(2, 2), 1), atol=1e-5)


def test_priors_on_the_first_rows():
    graph = gm.Graph()
    initial = gm.Param(prior=Normal(0, 0.5)), gm.Param(prior=InverseGamma(3, 2))
    y = graph.gaussian("y", bias=0, noise=1, initial=initial, observed=True)
    graph.edge(y.lag(1), y, 0.5)
    params = fitted(graph, list(Y[:, :, None]))
    mean, variance = params["y.initial_mean"].item(), params["y.initial_cov"].item()
    assert_allclose(mean, Y[:, 0].sum() / variance / (40 / variance + 4), rtol=1e-5)
    assert_allclose(variance, (((Y[:, 0] - mean) ** 2).sum() / 2 + 2) / 24, rtol=1e-5)


def test_priors_on_a_poisson_regression():
    graph = gm.Graph()
    n = graph.poisson("n", rate=gm.Param(prior=Gamma(20, 10)))
    graph.edge(graph.input("u", 2), n, gm.Param(prior=Normal(0.3, 0.1)))
    params = fitted(graph, {"n": COUNTS, "u": U})
    best = maximum(
        lambda v: (
            stats.poisson.logpmf(COUNTS, np.exp(v[0] + U @ v[1:])).sum()
            + stats.gamma(20, scale=0.1).logpdf(np.exp(v[0]))
            + stats.norm(0.3, 0.1).logpdf(v[1:]).sum()
        ),
        3,
    )
    assert_allclose([np.log(params["n.rate"][0]), *params["u->n"][0]], best, atol=1e-5)


def test_priors_keep_a_separable_softmax_finite():
    graph, labels = gm.Graph(), np.digitize(U[:, 0], [-0.5, 0.5])
    s = graph.discrete("s", 3, table=gm.Param(prior=[2, 3, 4]), observed=True)
    graph.edge(graph.input("u"), s, gm.Param(prior=Normal(1, 2)))
    params = fitted(graph, {"s": labels, "u": U[:, 0]})

    def posterior(v):
        logs = special.log_softmax([0, *v[:2]])
        terms = special.log_softmax(logs + U[:, :1] * v[2:], axis=1)[np.arange(40), labels]
        return terms.sum() + logs @ [1, 2, 3] - ((v[2:] - 1) ** 2).sum() / 8

    best = maximum(posterior, 5)
    assert_allclose(params["s.table"], special.softmax([0, *best[:2]]), atol=1e-5)
    assert_allclose(params["u->s"][:, 0], best[2:], atol=1e-4)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_hidden_stationary_chain_reaches_its_posterior_mode(accelerate):
    graph, y = gm.Graph(), np.convolve(U[:, 0], [1, 0.8, 0.5], "valid")
    x = graph.gaussian("x", bias=0, noise=gm.Param(1.0, prior=InverseGamma(3, 2)), initial="stationary")
    graph.edge(x.lag(1), x, gm.Param(0.1, prior=Normal(0.2, 0.2)))
    graph.edge(x, graph.gaussian("y", bias=0, noise=0.3, observed=True), 1)
    fit = gm.fit(graph, y, accelerate=accelerate, tol=1e-12)

    def posterior(v):
        weight, noise, lags = np.tanh(v[0]), np.exp(v[1]), np.abs(np.subtract.outer(*[np.arange(38)] * 2))
        cov = noise * weight**lags / (1 - weight**2) + 0.3 * np.eye(38)
        priors = stats.norm(0.2, 0.2).logpdf(weight) + stats.invgamma(3, scale=2).logpdf(noise)
        return stats.multivariate_normal(cov=cov).logpdf(y) + priors

    assert_never_falls(fit.history)
    assert_allclose(fit.history[-1], posterior(maximum(posterior, 2)), atol=1e-7)


def with_every_prior():
    graph = gm.Graph()
    s = graph.discrete("s", 2, table=gm.Param(prior=Dirichlet([[9, 2], [2, 9]])))
    y = graph.gaussian(
        "y", 2, bias=gm.Param(prior=Normal(1, 3)), noise=gm.Param(prior=InverseWishart(4, 1)), observed=True
    )
    graph.gaussian("z", 2, noise=gm.Param(form="diag", prior=InverseGamma(2, 1)), observed=True)
    graph.edge(s.lag(1), s)
    graph.switch(s, y)
    graph.switch(s, graph.poisson("n", rate=gm.Param(prior=Gamma(2, 1))))
    return graph


@pytest.mark.parametrize("accelerate", [True, False])
def test_priors_survive_a_file_and_the_history_never_falls(accelerate, tmp_path):
    data, options = {"y": Y, "z": U, "n": COUNTS}, {"restarts": 1, "max_iter": 25, "tol": 0, "accelerate": accelerate}
    gm.save(with_every_prior(), tmp_path / "model.json")
    ours, loaded = (gm.fit(graph, data, **options) for graph in (with_every_prior(), gm.load(tmp_path / "model.json")))
    assert_never_falls(ours.history)
    assert_allclose(loaded.history, ours.history, rtol=1e-9)
    assert abs(ours.history[-1] - ours.log_likelihood) > 1


def test_the_error_under_a_prior_is_the_posterior_deviation():
    graph = gm.Graph()
    graph.gaussian("y", bias=gm.Param(prior=Normal(0, 0.2)), noise=2, observed=True)
    assert_allclose(gm.fit(graph, Y[:, 0]).standard_errors()["y.bias"], (40 / 2 + 25) ** -0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"bias": gm.Param(prior=Dirichlet(2))}, "must be a gm.priors.Normal"),
        (lambda: {"bias": gm.Param(prior=Normal(0, -1))}, "above 0"),
        (lambda: {"bias": gm.Param(prior=Normal([0, 0, 0]))}, "shape"),
        (lambda: {"bias": gm.Param(prior=stats.laplace())}, "Normal"),
        (lambda: {"noise": gm.Param(prior=InverseGamma(2, 1))}, "InverseWishart"),
        (lambda: {"noise": gm.Param(prior=InverseWishart(0.5, 1))}, "df"),
        (lambda: {"noise": gm.Param(prior=InverseWishart(4, [[1, 2], [2, 1]]))}, "positive definite"),
        (lambda: Dirichlet(0.5), "no maximum"),
        (lambda: Gamma("many", 1), "finite"),
    ],
)
def test_bad_priors(options, message):
    with pytest.raises(gm.GraphError, match=message):
        graph = gm.Graph()
        graph.gaussian("y", 2, observed=True, **options())
        gm.fit(graph, Y)
