"""Classic ICA against the change of variables, and noisy ICA against quadrature."""

import numpy as np
import pytest
from conftest import REFERENCE_DATA
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.decomposition import FastICA

import gmengine as gm
from gmengine.templates import ica

MIXING, BIAS = np.array([[1.0, 0.5, -0.3], [-0.4, 1.0, 0.2], [0.6, -0.7, 1.0]]), np.array([1.0, -2.0, 0.5])
TRUTH = {"x->y": MIXING, "y.bias": BIAS}
SOURCES = stats.hypsecant.rvs(size=(600, 3), random_state=0)
DATA = SOURCES @ MIXING.T + BIAS


def error(found, sources):
    """The share of each source's variance that its best match leaves, on average."""
    count = sources.shape[1]
    return 1 - np.mean((np.corrcoef(found.T, sources.T)[:count, count:] ** 2).max(0))


def test_the_foetal_ecg():
    if not (REFERENCE_DATA / "foetal_ecg.dat").is_file():
        pytest.skip("foetal_ecg.dat does not ship with the project, and ../shared/data does not hold it")
    data, centred = np.loadtxt(REFERENCE_DATA / "foetal_ecg.dat")[:, 1:], gm.Graph()
    centred.edge(centred.nonlinear("x", 8), centred.gaussian("y", 8, bias=data.mean(0), noise=0, observed=True))
    fit = gm.fit(ica(8), data)
    assert fit.log_likelihood == pytest.approx(-70907.077, abs=1e-3)
    assert gm.fit(centred, data).log_likelihood == pytest.approx(-70981.846, abs=1e-3)
    assert (fit.exact, fit.converged, fit.n_parameters) == (True, True, 72)
    power, lags = gm.infer(fit.graph, data)["x"].mean ** 2, np.arange(80, 215)
    power -= power.mean(0)
    rates = 60 * 250 / lags[np.argmax([(power[lag:] * power[:-lag]).sum(0) for lag in lags], axis=0)]
    assert (abs(rates - 134) < 1.5).sum() == 2 and (abs(rates - 81) < 3).sum() >= 4


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({}, stats.hypsecant),
        ({"density": "laplace"}, stats.laplace),
        ({"density": "logistic"}, stats.logistic),
        ({"density": stats.t(4)}, stats.t(4)),
        ({"g": "exp"}, stats.lognorm(1)),
        ({"g": np.sinh, "bias": 0.5, "noise": 4}, stats.johnsonsu(-0.25, 0.5)),
        ({"g": lambda w: -w}, stats.norm),
    ],
)
def test_the_likelihood_is_the_change_of_variables(options, reference):
    graph, sources = gm.Graph(), reference.rvs(size=(20, 3), random_state=0)
    y = graph.gaussian("y", 3, bias=BIAS, noise=0, observed=True)
    graph.edge(graph.nonlinear("x", 3, **options), y, MIXING)
    expected = reference.logpdf(sources).sum() - 20 * np.linalg.slogdet(MIXING)[1]
    assert gm.log_likelihood(graph, sources @ MIXING.T + BIAS) == pytest.approx(expected, rel=1e-9)


def test_every_query_unmixes(tmp_path):
    gm.save(ica(3).with_params(TRUTH), tmp_path / "ica.json")
    graph, data, sources = gm.load(tmp_path / "ica.json"), DATA[:9], SOURCES[:9]
    stream = gm.Filter(graph)
    for mode in ("smooth", "filter"):
        post = gm.infer(graph, [data[:1], data[1:]], mode=mode)
        assert_allclose(post["x"].mean, sources, atol=1e-12)
        assert post.exact and not post["x"].cov.any()
    assert_allclose(gm.decode(graph, data)["x"], sources, atol=1e-12)
    assert_allclose([stream.update(row)["x"].mean[0] for row in data], sources, atol=1e-12)
    assert stream.log_likelihood == pytest.approx(post.row_log_likelihood.sum())
    ahead = gm.forecast(graph, data, 1)
    assert_allclose(ahead["y"].cov[0], MIXING @ MIXING.T * np.pi**2 / 4, rtol=1e-6)
    assert ahead.log_likelihood in (None, pytest.approx(post.log_likelihood, rel=0.01))
    assert gm.explain(graph).exact and "classic ICA" in gm.explain(graph).algorithm


def test_the_covariant_rule_climbs_to_the_same_maximum():
    quick, slow = gm.fit(ica(3), DATA), gm.fit(ica(3), DATA, accelerate=False)
    assert slow.log_likelihood == pytest.approx(quick.log_likelihood, abs=1e-3)
    assert len(slow.history) > len(quick.history) and np.diff(slow.history).min() > 0
    assert quick.history[-1] == pytest.approx(quick.log_likelihood)
    assert error(gm.infer(quick.graph, DATA)["x"].mean, SOURCES) < 0.03 < error(DATA, SOURCES)
    start = gm.fit(ica(3).with_params(TRUTH), DATA, max_iter=0)
    assert_allclose(start.graph.params["x->y"], MIXING, atol=1e-12)


def test_weights_count_as_repeated_rows():
    counts = np.arange(len(DATA)) % 3
    repeated = gm.fit(ica(3), DATA.repeat(counts, 0))
    assert gm.fit(ica(3), DATA, weights=counts).log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("start", [True, False])
def test_a_prior_on_the_weights_is_used(start):
    graph, prior = gm.Graph(), gm.priors.Normal(MIXING, 1e-3)
    y = graph.gaussian("y", 3, noise=0, observed=True)
    graph.edge(graph.nonlinear("x", 3), y, gm.Param(np.eye(3) if start else None, prior=prior))
    fit = gm.fit(graph, DATA)
    assert_allclose(fit.graph.params["x->y"], MIXING, atol=2e-3)
    assert_allclose(fit.standard_errors()["x->y"], 1e-3, rtol=0.01)


@pytest.mark.parametrize(
    ("density", "reference", "information"), [("sech", stats.hypsecant, 0.5), ("laplace", stats.laplace, 1)]
)
def test_standard_errors_follow_fishers_information(density, reference, information):
    fit = gm.fit(ica(3, density=density), reference.rvs(size=(4000, 3), random_state=0) @ MIXING.T)
    expected = np.sqrt((MIXING**2).sum(1) / information / 4000)
    assert_allclose(fit.standard_errors()["y.bias"], expected, rtol=0.1)


def test_bounded_sources_stay_in_range():
    sources = np.random.default_rng(0).uniform(-1, 1, (600, 3))
    with pytest.warns(gm.FitWarning, match="edge"):
        fit = gm.fit(ica(3, density="uniform"), sources @ MIXING.T)
    found = gm.infer(fit.graph, sources @ MIXING.T)["x"].mean
    assert np.abs(found).max() <= 1 and error(found, sources) < 0.01
    assert gm.log_likelihood(fit.graph, 2 * sources @ MIXING.T) == -np.inf


def test_masked_weights_stay():
    graph, lower = gm.Graph(), np.tril(np.ones((3, 3), bool))
    y = graph.gaussian("y", 3, noise=0, observed=True)
    graph.edge(graph.nonlinear("x", 3), y, gm.Param(np.eye(3), free=lower))
    fitted = gm.fit(graph, SOURCES @ np.tril(MIXING).T).graph.params["x->y"]
    assert not fitted[~lower].any()
    assert_allclose(fitted, np.tril(MIXING), atol=0.12)


def test_fewer_sources_lie_in_the_principal_subspace():
    data = SOURCES[:, :2] @ MIXING[:, :2].T + 0.05 * np.random.default_rng(0).normal(size=DATA.shape)
    fit = gm.fit(ica(3, 2), data)
    post = gm.infer(fit.graph, data)
    assert [fit.cost, post.cost] == pytest.approx([np.linalg.svd(data - data.mean(0))[1][2] ** 2] * 2)
    assert fit.log_likelihood is None and error(post["x"].mean, SOURCES[:, :2]) < 0.02


@pytest.mark.parametrize("noise", [0, "spherical"])
def test_tails_are_chosen_for_each_source(noise, tmp_path):
    random = np.random.default_rng(0)
    sources = np.column_stack([random.laplace(size=600), random.uniform(-2, 2, 600)])
    data = sources @ MIXING[:, :2].T + 0.1 * random.normal(size=(600, 3))
    gm.save(gm.fit(ica(3, 2, noise=noise, density="auto"), data).graph, tmp_path / "ica.json")
    graph = gm.load(tmp_path / "ica.json")
    assert sorted(link.name for link in graph["x"].links) == ["bimodal", "sech"]
    assert error(gm.infer(graph, data)["x"].mean, sources) < 0.03


@pytest.mark.parametrize(("units", "offset"), [([1e-6, 1, 1e6], 0), ([1, 1, 1], 1e9)])
def test_units_and_offsets(units, offset):
    expected = gm.fit(ica(3), DATA).log_likelihood
    assert gm.fit(ica(3), DATA * units + offset).log_likelihood == pytest.approx(expected, abs=1e-3)
    noisy, data = ica(3, 1, noise="diag"), SOURCES[:200, :1] @ MIXING[:, :1].T + 0.3 * SOURCES[200:400]
    assert gm.fit(noisy, data * units + offset).log_likelihood == pytest.approx(
        gm.fit(noisy, data).log_likelihood, abs=1e-3
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (DATA * [1, 0, 1] + 0.1, "constant"),
        (DATA * [1, 0, 1] + 1e9 / 7, "constant"),
        (DATA[:, [0, 1, 1]], "duplicate"),
        (DATA[:, [0, 1, 1]] + [0, 0, 1e9], "duplicate"),
        (DATA[:2], "only 2 rows"),
        (np.ones((9, 3)), "constant"),
    ],
)
def test_degenerate_data_get_their_cause(data, cause):
    with pytest.raises(gm.DataError, match=f"'y'.*{cause}"):
        gm.fit(ica(3), data)


@pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
@pytest.mark.parametrize("data", [DATA[:50] * [1, 0, 1], DATA[:50, [0, 1, 1]], DATA[:2]])
def test_degenerate_data_get_a_finite_noisy_fit(data):
    assert np.isfinite(gm.fit(ica(3, 1, noise="diag"), data, restarts=1, max_iter=30).log_likelihood)


def test_a_noiseless_gap_is_integrated_out():
    graph, data = ica(3).with_params(TRUTH), DATA[:6].copy()
    data[0, 2] = np.nan
    grid = np.linspace(-30, 30, 6001)
    sources = np.linalg.solve(MIXING, (np.column_stack([np.tile(data[0, :2], (6001, 1)), grid]) - BIAS).T)
    density, post = stats.hypsecant.pdf(sources).prod(0), gm.infer(graph, data)
    assert post["y"].mean[0, 2] == pytest.approx(density @ grid / density.sum(), abs=0.03)
    assert_allclose(post["x"].mean[1:], SOURCES[1:6], atol=1e-8)
    assert not post.exact


def test_a_noiseless_fit_takes_gaps():
    data = np.where(np.random.default_rng(0).random(DATA.shape) < 0.1, np.nan, DATA)
    fit = gm.fit(ica(3), data)
    assert fit.converged and error(gm.infer(fit.graph, DATA)["x"].mean, SOURCES) < 0.03


def test_a_subspace_fit_takes_gaps():
    complete = SOURCES[:, :2] @ np.vstack([MIXING, MIXING.T])[:, :2].T
    complete += 0.05 * np.random.default_rng(1).normal(size=complete.shape)
    fit = gm.fit(ica(6, 2), np.where(np.random.default_rng(0).random(complete.shape) < 0.1, np.nan, complete))
    found = gm.infer(fit.graph, complete)["x"].mean
    assert error(found, SOURCES[:, :2]) < 0.02
    assert_allclose(found.std(0), np.pi / 2, rtol=0.15)


def test_more_sources_than_columns():
    truth, data = ica(2, 3).with_params({"x->y": MIXING[:2], "y.bias": BIAS[:2]}), DATA[:300, :2]
    fit = gm.fit(ica(2, 3), data)
    params, post = fit.graph.params, gm.infer(fit.graph, data)
    assert_allclose(post["x"].mean @ params["x->y"].T + params["y.bias"], data, atol=1e-7)
    assert fit.log_likelihood > gm.infer(truth, data).log_likelihood and not fit.exact


def test_many_undetermined_sources_get_a_message_and_its_remedy_works():
    random = np.random.default_rng(0)
    data = random.laplace(size=(100, 7)) @ random.normal(size=(7, 7))
    data[0, 0] = np.nan
    for graph, own in ((ica(7), data), (ica(4, 7), data[1:, :4])):
        with pytest.raises(gm.GraphError, match="'y' has no noise"):
            gm.fit(graph, own)
    fitted = gm.fit(ica(7), data[1:]).graph
    assert_allclose(gm.infer(fitted, data)["x"].mean[1:], gm.infer(fitted, data[1:])["x"].mean, atol=1e-7)


def test_noisy_ica_agrees_with_quadrature():
    noise, data = np.array([0.2, 1.0, 0.5]), DATA[:8].copy()
    data[1, 0] = data[2, :2] = data[3] = np.nan
    graph = ica(3, 2, noise="diag").with_params({"x->y": MIXING[:, :2], "y.bias": BIAS, "y.noise": noise})
    grid = np.stack(np.meshgrid(*[np.arange(-15, 15, 0.15)] * 2), -1).reshape(-1, 2)
    fits = stats.norm.logpdf(data[:, None], grid @ MIXING[:, :2].T + BIAS, np.sqrt(noise))
    joint = np.exp(np.nansum(fits, axis=2)) * stats.hypsecant.pdf(grid).prod(1) * 0.15**2
    post, shares = gm.infer(graph, data), joint / joint.sum(1, keepdims=True)
    assert_allclose(post["x"].mean, shares @ grid, atol=0.02)
    assert_allclose(post["x"].std, np.sqrt(shares @ grid**2 - (shares @ grid) ** 2), atol=0.02)
    assert_allclose(post.row_log_likelihood, np.log(joint.sum(1)), atol=0.02)
    assert (post.exact, post.method, list(post)) == (False, "mixture", ["x", "y"])
    assert_allclose(gm.decode(graph, data, method="auto")["x"], post["x"].mean, atol=0.5)
    with pytest.raises(gm.Error, match="'x'"):
        gm.log_likelihood(graph, data)


@pytest.mark.parametrize(("count", "method"), [(3, "mixture"), (10, "structured")])
def test_shrinking_noise_tends_to_classic_ica(count, method):
    random = np.random.default_rng(0)
    mixing, sources = np.eye(count) + 0.2 * random.normal(size=(count, count)), random.laplace(size=(10, count))
    graph, data = ica(count, noise="spherical").with_params({"x->y": mixing}), sources @ mixing.T
    classic = gm.infer(ica(count).with_params({"x->y": mixing}), data)
    posteriors = [gm.infer(graph.with_params({"y.noise": noise}), data) for noise in (1, 1e-2, 1e-8)]
    gaps = [np.abs(post["x"].mean - classic["x"].mean).max() for post in posteriors]
    assert gaps[0] > gaps[1] > 1e-6 > gaps[2] and posteriors[2].method == method
    assert posteriors[2].log_likelihood == pytest.approx(classic.log_likelihood, rel=0.005)


def test_noisy_ica_halves_the_error_of_fastica():
    random = np.random.default_rng(0)
    sources, noise = random.laplace(size=(1500, 3)), np.geomspace(0.05, 10, 8)
    data = sources @ random.normal(size=(3, 8)) + np.sqrt(noise) * random.normal(size=(1500, 8))
    fit = gm.fit(ica(8, 3, noise="diag"), data, restarts=1)
    peer = FastICA(3, random_state=0).fit_transform(data)
    assert error(gm.infer(fit.graph, data)["x"].mean, sources) < error(peer, sources) / 2
    assert not fit.exact and np.diff(fit.history).min() > -1e-8
    assert_allclose(fit.graph.params["y.noise"][5:], noise[5:], rtol=0.2)


def test_restarts_keep_the_best_start():
    data = np.random.default_rng(0).normal(size=(30, 8))  # few rows, so that there are several maxima
    one, many = (gm.fit(ica(8, density="bimodal"), data, restarts=starts) for starts in (1, 12))
    assert many.log_likelihood > one.log_likelihood + 0.01


def test_a_fit_in_a_subspace_reports_its_iterations():
    fit = gm.fit(ica(3, 2), DATA)
    assert len(fit.history) > 3
    assert_allclose(fit.history, fit.cost)


@pytest.mark.parametrize("latent", [1, 2])
def test_the_sign_of_an_even_source_does_not_change_the_likelihood(latent):
    rng = np.random.default_rng(0)
    weights, data = rng.normal(size=(3, latent)), rng.laplace(size=(50, 3))
    graph = gm.templates.ica(3, latent, noise="spherical")
    both = [graph.with_params({"x->y": sign * weights, "y.noise": 0.2}) for sign in (1, -1)]
    one, other = (gm.log_likelihood(own, data, method="auto") for own in both)
    assert one == pytest.approx(other, abs=1e-9)
