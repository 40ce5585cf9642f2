"""Each built-in distribution by itself: against scipy, and as a generalised linear model against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

import gmengine as gm
from gmengine.distributions import Ordinal, ZeroInflated, from_scipy
from gmengine.distributions.named import BUILT_IN, as_distribution
from tests.oracle.laws import IN_SCIPY

SETTINGS = {
    "normal": [(1.5, 0.3), (-1e9, 1e-3)],
    "student_t": [(1.5, 2.0, 3.5), (0.0, 1e-8, 0.4), (2.0, 1.0, 1e4)],
    "gamma": [(2.0, 3.0), (1e-9, 0.2), (1e12, 400.0)],
    "exponential": [(2.5,), (1e-12,)],
    "lognormal": [(0.5, 0.8), (-40.0, 5.0)],
    "weibull": [(2.0, 1.5), (1e9, 0.3), (1.0, 40.0)],
    "beta": [(0.3, 5.0), (1e-4, 1e4), (0.4, 1.5)],
    "von_mises": [(1.0, 2.0), (-3.0, 700.0), (0.0, 1e-6)],
    "bernoulli": [(0.3,), (1e-200,)],
    "binomial": [(0.3, 12), (1e-5, 1_000_000)],
    "poisson": [(3.5,), (1e5,)],
    "negative_binomial": [(4.0, 1.5), (1e5, 0.1), (3.0, 1e4)],
}
LEVELS = np.array([1e-30, 1e-12, 1e-3, 0.3, 0.5, 0.9, 1 - 1e-6, 1 - 1e-13])


@pytest.mark.parametrize("name", BUILT_IN)
def test_densities_distribution_functions_and_moments_are_scipy_s(name):
    law = as_distribution(name)
    for setting in SETTINGS[name]:
        values = {parameter: np.array(float(value)) for parameter, value in zip(law.parameters, setting, strict=True)}
        peer = IN_SCIPY[name](*setting)
        y = peer.ppf(LEVELS[2:-2] if law.domain.is_circular else LEVELS)
        y = y[law.domain.contains(y)]
        expected = peer.logpmf(y) if law.domain.is_discrete else peer.logpdf(y)
        assert_allclose(law.log_density(y, **values), expected, 1e-8, 1e-8)
        assert_allclose(law.cdf(y, **values), peer.cdf(y), 1e-7)
        if not law.domain.is_circular and np.isfinite(peer.var()):
            assert_allclose(law.moments(**values), peer.stats(), 1e-9)


@pytest.mark.parametrize(
    ("name", "y", "links", "expected"),
    [
        ("bernoulli", 0.0, [900.0], -900.0),
        ("binomial", 1.0, [900.0, 3.0], np.log(3) - 1800),
        ("student_t", 1e200, [0.0, 0.0, 0.0], -np.log(np.pi) - 400 * np.log(10)),
        ("student_t", 2.0, [0.0, 0.0, 40.0], stats.norm.logpdf(2.0)),
        ("negative_binomial", 7.0, [1.0, 40.0], stats.poisson.logpmf(7, np.e)),
        ("gamma", 1.0, [0.0, 60.0], stats.norm.logpdf(0, scale=np.exp(-30))),
        ("von_mises", np.pi, [0.0, np.log(1e6)], -2e6 + np.log(1e6 / 2 / np.pi) / 2),
    ],
)
def test_densities_hold_where_the_usual_formulas_round_or_overflow(name, y, links, expected):
    law, y = as_distribution(name), np.array([y])
    with np.errstate(over="ignore"):
        found = law.link_log_density(*law.statistics(y), *map(np.array, links)) + law.log_base(y)
    assert_allclose(found, expected, 1e-12)


@pytest.mark.parametrize(
    "law",
    [
        *BUILT_IN,
        Ordinal(2),
        Ordinal(["low", "middle", "high", "top"]),
        from_scipy(stats.gumbel_r, loc="real", scale="positive"),
        from_scipy(stats.lomax, c="positive", scale="positive"),
        from_scipy(stats.geom, p="unit"),
    ],
    ids=str,
)
@pytest.mark.sweep
def test_each_agrees_with_itself_alone_and_with_extra_zeros(law):
    gm.check_distribution(law)
    gm.check_distribution(ZeroInflated(law))


ROWS = 400
U = np.random.default_rng(0).normal(size=(ROWS, 2))
X, LINK, TRIALS = sm.add_constant(U), 0.3 + U @ [0.5, -0.4], 1 + np.arange(ROWS) % 9
NEWTON = {"method": "newton", "disp": False, "maxiter": 200}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def fitted_regression(law, y, *others, **given):
    """With the inputs as parents of the first parameter, and of any `others`."""
    graph = gm.Graph()
    data = {"u": U, "y": y} | given
    node, u = graph.observed("y", law, **{name: graph.input(name) for name in given}), graph.input("u", 2)
    for to in (None, *others):
        graph.edge(u, node, to=to)
    return gm.fit(graph, data, tol=1e-13)


def assert_as_peer(fit, keys, log_likelihood, estimates, errors):
    assert fit.converged and fit.exact and not fit.warnings
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-7)
    assert_allclose(np.concatenate([fit.graph.params[key].ravel() for key in keys]), estimates, 1e-4, 1e-5)
    assert_allclose(np.concatenate([fit.standard_errors()[key].ravel() for key in keys]), errors, 1e-3)


def test_logistic_binomial_and_poisson_regression(rng):
    y = rng.binomial(1, special.expit(LINK))
    peer = sm.Logit(y, X).fit(**NEWTON)
    assert_as_peer(fitted_regression("bernoulli", y), ["y.probability.link", "u->y"], peer.llf, peer.params, peer.bse)
    y = rng.binomial(TRIALS, special.expit(LINK))
    peer = sm.GLM(np.column_stack([y, TRIALS - y]), X, sm.families.Binomial()).fit()
    fit = fitted_regression("binomial", y, trials=TRIALS)
    assert_as_peer(fit, ["y.probability.link", "u->y"], peer.llf, peer.params, peer.bse)
    assert fit.n_parameters == 3
    y = rng.poisson(np.exp(LINK))
    peer = sm.Poisson(y, X).fit(**NEWTON)
    assert_as_peer(fitted_regression("poisson", y), ["y.rate.link", "u->y"], peer.llf, peer.params, peer.bse)


@pytest.mark.parametrize("name", ["gamma", "exponential"])
def test_gamma_regression(name, rng):
    y = rng.gamma(2.5, np.exp(LINK) / 2.5)
    fit = fitted_regression(name, y)
    shape = fit.graph.params["y.shape"].item() if name == "gamma" else 1.0
    peer = sm.GLM(y, X, sm.families.Gamma(sm.families.links.Log())).fit(scale=1 / shape, **NEWTON)
    assert_as_peer(fit, ["y.mean.link", "u->y"], peer.llf, peer.params, peer.bse)
    assert name != "gamma" or shape == pytest.approx(stats.gamma.fit(y / peer.mu, floc=0)[0], 1e-5)


@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_least_squares(name, rng):
    y = rng.normal(LINK, 0.7)
    peer, is_log = sm.OLS(y, X).fit(), name == "lognormal"
    fit, keys = fitted_regression(name, np.exp(y) if is_log else y), ["y.mean_log" if is_log else "y.mean", "u->y"]
    assert_as_peer(fit, keys, peer.llf - (y.sum() if is_log else 0), peer.params, peer.bse * np.sqrt(1 - 3 / ROWS))


def test_negative_binomial_regression(rng):
    y = rng.poisson(rng.gamma(1.5, np.exp(1 + LINK) / 1.5))
    peer, fit = sm.NegativeBinomial(y, X).fit(**NEWTON), fitted_regression("negative_binomial", y)
    alpha = peer.params[3]
    estimates, errors = [*peer.params[:3], 1 / alpha], [*peer.bse[:3], peer.bse[3] / alpha**2]
    assert_as_peer(fit, ["y.mean.link", "u->y", "y.shape"], peer.llf, estimates, errors)


def test_beta_regression_with_parents_of_the_precision(rng):
    mean, precision = special.expit(LINK), np.exp(2 + 0.4 * U[:, 0])
    y = rng.beta(mean * precision, (1 - mean) * precision)
    peer, keys = BetaModel(y, X, X).fit(**NEWTON), ["y.mean.link", "u->y", "y.precision.link", "u->y.precision"]
    assert_as_peer(fitted_regression("beta", y, "precision"), keys, peer.llf, peer.params, peer.bse)


def test_robust_regression(rng):
    y = LINK + 0.5 * rng.standard_t(3, ROWS)
    peer = TLinearModel(y, X).fit(start_params=[0.3, 0.5, -0.4, 3, 0.5], **NEWTON)
    keys = ["y.location", "u->y", "y.df", "y.scale"]
    assert_as_peer(fitted_regression("student_t", y), keys, peer.llf, peer.params, peer.bse)


def test_proportional_odds(rng):
    y = np.digitize(LINK + rng.logistic(size=ROWS), [-1, 0.2, 1.5])
    labels = ["never", "seldom", "often", "always"]
    peer, fit = OrderedModel(y, U, distr="logit").fit(**NEWTON), fitted_regression(Ordinal(labels), np.take(labels, y))
    assert_as_peer(fit, ["u->y"], peer.llf, peer.params[:2], peer.bse[:2])
    assert_allclose(fit.graph.params["y.cuts"], [peer.model.transform_threshold_params(peer.params)[1:-1]], 1e-4)
    assert fit.standard_errors()["y.cuts"][0, 0] == pytest.approx(peer.bse[2], 1e-3)


def test_zero_inflated_regression(rng):
    y = rng.poisson(np.exp(1 + LINK)) * (rng.random(ROWS) > special.expit(U[:, 1] - 1))
    model, keys = sm.ZeroInflatedPoisson(y, X, X), ["y.zero.link", "u->y.zero", "y.rate.link", "u->y"]
    peer = model.fit(method="bfgs", gtol=1e-10, maxiter=500, disp=False)
    # Its analytic Hessian leaves out the block between the two parts.
    errors = np.sqrt(np.diag(np.linalg.inv(-sm.tools.numdiff.approx_hess(peer.params, model.loglike))))
    assert_as_peer(fitted_regression(ZeroInflated("poisson"), y, "zero"), keys, peer.llf, peer.params, errors)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_maximum_likelihood_in_any_unit(unit, rng):
    y = 3 * rng.weibull(1.7, ROWS)
    for law, peer, fixed in (
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("gamma", stats.gamma, {"floc": 0}),
        (from_scipy(stats.gumbel_r, loc="real", scale="positive"), stats.gumbel_r, {}),
        (from_scipy(stats.fisk, c="positive", scale="positive"), stats.fisk, {"floc": 0}),
    ):
        graph = gm.Graph()
        graph.observed("y", law)
        best = peer.logpdf(y, *peer.fit(y, **fixed)).sum()
        assert gm.fit(graph, y * unit).log_likelihood + ROWS * np.log(unit) == pytest.approx(best, abs=1e-4)


def test_a_direction_beside_the_cut_of_the_circle(rng):
    graph, y = gm.Graph(), rng.vonmises(3.1, 2.0, ROWS)
    graph.observed("y", "von_mises")
    concentration, direction, _ = stats.vonmises.fit(y, fscale=1)
    for angles in (y, y % (2 * np.pi)):
        params = gm.fit(graph, angles).graph.params
        assert_allclose([params["y.direction"], params["y.concentration"]], [[direction], [concentration]], 1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "limit"), [("student_t", "df", "normal"), ("negative_binomial", "shape", "poisson")]
)
@pytest.mark.parametrize("has_parents", [False, True])
@pytest.mark.sweep
def test_a_shape_that_runs_off_ends_finite_and_says_so(name, shape, limit, has_parents, rng):
    y = rng.binomial(6, 0.5, ROWS) if limit == "poisson" else rng.uniform(size=ROWS)

    def fitted(law):
        return fitted_regression(law, y) if has_parents else gm.fit(gm.templates.mog(1, 1, distribution=law), y)

    with pytest.warns(gm.FitWarning, match=f"'y.{shape}'"):
        fit = fitted(name)
    assert fit.converged and 1e3 < fit.graph.params[f"y.{shape}"].item() < np.inf
    assert fit.log_likelihood == pytest.approx(fitted(limit).log_likelihood, abs=1e-3)
    assert np.isnan(fit.standard_errors()[f"y.{shape}"]).all()
