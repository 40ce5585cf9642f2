"""Default fits find the best optimum, and get all the way there."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle.compare import assert_close, assert_never_falls

import gmengine as gm
from gmengine.learning.starts.subspace import hankel_states

SCORES = [f"x{number}" for number in range(1, 10)]


def local_level(initial=None):
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, initial=initial)
    graph.edge(x.lag(1), x, 1)
    graph.edge(x, graph.gaussian("y", bias=0, observed=True), 1)
    return graph


def poisson_chain(states):
    graph = gm.Graph()
    s = graph.discrete("s", states)
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.poisson("y"))
    return graph


def confirmatory():
    graph, loadings = gm.Graph(), np.kron(np.eye(3), np.ones((3, 1)))
    free = (loadings > 0) & (np.arange(9) % 3 > 0)[:, None]
    y = graph.gaussian("y", 9, noise="diag", observed=True)
    graph.edge(graph.gaussian("x", 3, bias=0), y, gm.Param(loadings, free=free))
    return graph


PUBLISHED = {
    "nile": ("nile.csv", slice(-1, None), local_level((0, 1e7)), -641.585578),
    "mixture": ("faithful.csv", slice(-2, None), gm.templates.mog(2, 2), -1130.26396),
    "tied": ("faithful.csv", slice(-2, None), gm.templates.mog(2, 2, tied=True), -1140.18676),
    "diagonal": ("faithful.csv", slice(-2, None), gm.templates.mog(2, 2, noise="diag"), -1147.80635),
    "hmm": ("faithful.csv", slice(-2, None), gm.templates.hmm(2, 2), -1096.10407),
    "vq": ("faithful.csv", slice(-2, None), gm.templates.vq(2, 2), 8901.76872),
    "two rates": ("earthquakes.csv", slice(-1, None), poisson_chain(2), -341.87870),
    "three rates": ("earthquakes.csv", slice(-1, None), poisson_chain(3), -328.52748),
    "fa": ("holzinger.csv", SCORES, gm.templates.fa(9, 3), -3706.54053),
    "confirmatory": ("holzinger.csv", SCORES, confirmatory(), -3737.74493),
    "spca": ("holzinger.csv", SCORES, gm.templates.spca(9, 3), -3752.41104),
    "pca": ("holzinger.csv", SCORES, gm.templates.pca(9, 3), 1043.74624),
}


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.sweep
def test_every_seed_reaches_the_published_optimum(reference_table, name):
    file, columns, graph, best = PUBLISHED[name]
    table = reference_table(file)
    data = table.iloc[:, columns] if isinstance(columns, slice) else table[columns]
    for seed in range(10):
        fit = gm.fit(graph, data, seed=seed)
        assert fit.converged and (fit.log_likelihood or fit.cost) == pytest.approx(best, abs=2e-5)


def test_an_autoregression_under_noise_with_gaps_reaches_statsmodels():
    graph = gm.Graph()
    x = graph.gaussian("x", bias=0, initial="stationary")
    graph.edge(x.lag(1), x)
    graph.edge(x, graph.gaussian("y", bias=0, observed=True), 1)
    y = gm.sample(graph.with_params({"x[t-1]->x": 0.8, "x.noise": 1, "y.noise": 2}), 300)["y"]
    y[np.random.default_rng(0).random(300) < 0.2] = np.nan
    peer = sm.tsa.SARIMAX(y, order=(1, 0, 0), measurement_error=True).fit(disp=False, pgtol=1e-10, factr=10)
    assert gm.fit(graph, y).log_likelihood == pytest.approx(peer.llf, abs=1e-5)


@pytest.mark.slow
def test_a_switching_mean_reaches_statsmodels():
    growth = 100 * np.diff(np.log(sm.datasets.macrodata.load_pandas().data.realgdp))
    graph = gm.Graph()
    s = graph.discrete("s", 2, initial="stationary")
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.gaussian("y", observed=True), only=["bias"])
    peer = sm.tsa.MarkovRegression(growth, 2).fit(disp=False, gtol=1e-9)
    assert gm.fit(graph, growth).log_likelihood == pytest.approx(peer.llf, abs=1e-5)


def test_a_latent_class_model_leaves_the_symmetric_point_and_its_fixed_table():
    def classes(*tables, prior=None):
        graph = gm.Graph()
        s = graph.discrete("s", 2, table=prior)
        for number, table in enumerate(tables):
            graph.edge(s, graph.discrete(f"item{number}", 2, table=table, observed=True))
        return graph

    fixed, sharp = np.array([[0.5, 0.5], [0.5, 0.5]]), [[0.9, 0.1], [0.2, 0.8]]
    truth = classes(fixed, sharp, sharp, sharp, prior=[0.4, 0.6])
    data = gm.sample(truth, 2000, hidden=False)
    fit = gm.fit(classes(fixed, None, None, None), data)
    assert fit.log_likelihood >= gm.log_likelihood(truth, data)
    assert fit.graph.params["item0.table"].tobytes() == fixed.tobytes()


def two_chains():
    graph = gm.Graph()
    y = graph.gaussian("y", observed=True)
    for name in "xz":
        x = graph.gaussian(name, bias=0, initial="stationary")
        graph.edge(x.lag(1), x)
        graph.edge(x, y, 1)
    return graph, {"x.noise": 0.2, "z.noise": 0.5, "y.noise": 0.2, "x[t-1]->x": 0.95, "z[t-1]->z": -0.8}, 400


def level_in_large_units():
    return local_level(), {"x.noise": 1500, "y.noise": 15000, "x.initial_mean": 1000}, 100


def left_to_right():
    def table(stay):
        return np.eye(5) * stay + np.diag([1 - stay] * 4, 1) + np.diag([0, 0, 0, 0, 1 - stay])

    graph = gm.Graph()
    s = graph.discrete("s", 5, table=gm.Param(table(0.5)), initial=np.eye(5)[0])
    graph.edge(s.lag(1), s)
    graph.switch(s, graph.gaussian("y", observed=True))
    return graph, {"s.table": table(0.9), "y.bias": [3, -2, 0, 5, -4], "y.noise": [1] * 5}, [70] * 15


def steps_on_a_drifting_baseline():
    graph = gm.Graph()
    s, x, y = graph.discrete("s", 2), graph.gaussian("x", bias=0), graph.gaussian("y", observed=True)
    for parent, child, weight in ((s.lag(1), s, None), (x.lag(1), x, None), (s, y, None), (x, y, 1)):
        graph.edge(parent, child, weight)
    chain = {"s.initial": [0.5, 0.5], "s.table": [[0.9, 0.1], [0.1, 0.9]], "s->y": [[-1, 1]]}
    return graph, chain | {"y.noise": 0.05, "x[t-1]->x": 0.98, "x.noise": 0.04, "x.initial_mean": 0}, 300


def many_clusters_of_unequal_size():
    rng = np.random.default_rng(3)
    values = {"y.bias": rng.uniform(0, 30, (10, 2)), "y.noise": rng.uniform(0.1, 2, (10, 2))}
    return gm.templates.mog(2, 10, noise="diag"), values | {"s.table": rng.dirichlet([3] * 10)}, 800


@pytest.mark.parametrize(
    "problem",
    [
        level_in_large_units,
        left_to_right,
        many_clusters_of_unequal_size,
        *(pytest.param(problem, marks=pytest.mark.slow) for problem in (two_chains, steps_on_a_drifting_baseline)),
    ],
)
@pytest.mark.sweep
def test_a_default_fit_is_as_good_as_one_from_the_truth(problem):
    graph, values, rows = problem()
    truth = graph.with_params(values)
    data = gm.sample(truth, rows, hidden=False)
    assert gm.fit(graph, data).log_likelihood > gm.fit(truth, data).log_likelihood - 0.5


def heywood_case():
    correlations = np.array([[1, 0.8, 0.7, 0.3], [0.8, 1, 0.45, 0.2], [0.7, 0.45, 1, 0.2], [0.3, 0.2, 0.2, 1]])
    return gm.templates.fa(4, 1), gm.Moments(np.zeros(4), correlations, 200)


def level_that_never_moves():
    return local_level("diffuse"), np.random.default_rng(1).normal(size=100)


def faint_state():
    values = {"x[t-1]->x": 0.9, "x.noise": 0.05, "x->y": [1, 0.5], "y.noise": [1, 1], "x.initial_mean": 0}
    return gm.templates.lds(2, 1), gm.sample(gm.templates.lds(2, 1).with_params(values), 200)["y"]


@pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
@pytest.mark.parametrize("problem", [heywood_case, level_that_never_moves, faint_state])
def test_acceleration_needs_under_a_fifth_of_the_e_steps(problem):
    graph, data = problem()
    fast = gm.fit(graph, data, restarts=1)
    plain = gm.fit(graph, data, restarts=1, accelerate=False, tol=0, max_iter=5 * fast.e_steps)
    assert fast.converged and plain.log_likelihood < fast.log_likelihood - 1e-6
    assert_never_falls(fast.history)


@pytest.mark.filterwarnings("ignore::gmengine.FitWarning")
def test_a_heywood_case_reaches_the_boundary():
    """With the first variable as the factor, each other one is a regression on it."""
    graph, data = heywood_case()
    best = -200 / 2 * (4 * (1 + np.log(2 * np.pi)) + np.log(1 - data.cov[0, 1:] ** 2).sum())
    fit = gm.fit(graph, data)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)
    assert not any("degenerate" in note for note in fit.warnings)


def test_a_collapsed_state_never_wins():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-3, 1, 60), rng.normal(3, 1, 60), [0.0] * 4])
    fit = gm.fit(gm.templates.mog(1, 2), y, restarts=24)
    assert fit.graph.params["y.noise"].min() > 0.5 and not fit.warnings


def test_the_hankel_matrix_gives_the_state_from_one_output():
    turn = 0.97 * np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
    values = {"x[t-1]->x": turn, "x.noise": 0.1, "x->y": [1, 0], "y.noise": 0.3, "x.initial_mean": 0}
    drawn = gm.sample(gm.templates.lds(1, 2).with_params(values), 3000)
    states = hankel_states(drawn["y"], 2, lambda rows, ahead: np.roll(rows, -ahead, 0))
    unexplained = np.linalg.lstsq(states, drawn["x"])[1] / (drawn["x"] ** 2).sum(0)
    assert unexplained.max() < 0.35


def test_the_same_seed_gives_the_same_fit():
    y = np.random.default_rng(0).normal(size=(80, 2))
    first, second = (gm.fit(gm.templates.mog(2, 2, noise="spherical"), y, seed=5) for _ in range(2))
    assert_close(first.history, second.history, 0)


def test_means_that_are_started_decide_which_state_is_which():
    rng, centres = np.random.default_rng(0), np.array([[6, 0], [-6, 2], [0, 7]])
    y = rng.normal(size=(150, 2)) + centres[rng.integers(3, size=150)]
    fit = gm.fit(gm.templates.mog(2, 3).with_params({"y.bias": centres}), y, restarts=1)
    assert np.abs(fit.graph.params["y.bias"] - centres).max() < 0.5


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_well_determined_factors_take_few_e_steps(gaps):
    """Plain EM crawls here, in the size of the loadings. It must find nothing to add to the quick fit."""
    random = np.random.default_rng(0)
    y = random.normal(size=(400, 2)) @ random.normal(size=(2, 30)) + random.normal(size=(400, 30))
    y[random.random(y.shape) < gaps] = np.nan
    fit = gm.fit(gm.templates.fa(30, 2), y, restarts=1)
    plain = gm.fit(fit.graph, y, accelerate=False, tol=0, max_iter=20)
    assert fit.converged and fit.e_steps < (40 if gaps else 20)
    assert 0 <= round(plain.log_likelihood - fit.log_likelihood, 9) < 1e-5
