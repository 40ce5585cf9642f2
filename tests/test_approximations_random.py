"""What each approximate method guarantees, on the seeded random graphs, against brute force."""

from functools import cache
from itertools import count, islice

import numpy as np
import pytest
from oracle import brute_force
from oracle.cases import COUNTS, forecast_case, inference_case, learning_case
from oracle.compare import assert_close, assert_marginals, assert_never_falls
from oracle.declare import declare
from oracle.values import COVARIANCES

import gmengine as gm

SHORT = gm.Tuning(max_sweeps=25, starts=1)

pytestmark = pytest.mark.filterwarnings("ignore:.*(No data bear on|got no data|variance floor):gmengine.FitWarning")


def first_cases(share):
    return [(family, seed) for family in COUNTS for seed in range(round(COUNTS[family] * share))]


def over_cases(share):
    return pytest.mark.parametrize(("family", "seed"), first_cases(share))


def has_zero_noise(model):
    """Weights into such a node climb by finite differences, at two E steps for each entry in each step."""
    noises = ((value, model.form(key)) for key, value in model.params.items() if model.owner(key)[1] in COVARIANCES)
    return any((np.linalg.eigvalsh(value) if form == "full" else value).min() < 1e-9 for value, form in noises)


def noisy_learning_case(family, number):
    cases = (learning_case(family, seed) for seed in count())
    return next(islice((case for case in cases if not has_zero_noise(case[0])), number, None))


def by_kind(model):
    return [[variable.name for variable in model.of_kind(kind)] for kind in ("discrete", "gaussian")]


def unless_refused(query, *arguments, **options):
    """Zero noise, zeros in tables and flat directions can rule a method out. It must then say so, and name another."""
    try:
        return query(*arguments, **options)
    except gm.Error as error:
        assert "does not apply" in str(error) and "method='exact'" in str(error)
        assert "zero" in str(error) or "undetermined" in str(error)
        return None


def assert_is_a_posterior(posterior, answer):
    for name, probs in answer.probs.items():
        assert_close(posterior[name].probs.sum(1), np.ones(len(probs)))
        assert posterior[name].probs[probs == 0].max(initial=0) < 1e-12, f"{name} has an impossible state"
    for name, mean in answer.mean.items():
        known = np.diagonal(answer.cov[name], axis1=1, axis2=2) == 0
        assert_close(posterior[name].mean[known], mean[known], what=name)
        assert_close(posterior[name].std ** 2, np.diagonal(posterior[name].cov, axis1=1, axis2=2), what=name)


@cache
def variational_posterior(family, seed, how):
    case = inference_case(family, seed)
    groups = {"by kind": by_kind(case.model), "by node": []}.get(how)
    method = "mean_field" if groups is None else "structured"
    return unless_refused(gm.infer, declare(case.model), case.data, method=method, groups=groups, tuning=SHORT)


@cache
def approximate_fit(family, seed, method):
    model, data = noisy_learning_case(family, seed)
    options = {"method": method, "groups": [] if method == "structured" else None, "tuning": SHORT}
    return unless_refused(gm.fit, declare(model), data, max_iter=3, tol=0, accelerate=seed % 2, **options)


@pytest.mark.parametrize(("how", "least"), [("by kind", 36), ("by node", 34), ("mean field", 33)])
@pytest.mark.sweep
def test_most_of_the_queries_are_answered(how, least):
    """Of 40."""
    assert sum(variational_posterior(*case, how) is not None for case in first_cases(0.3)) >= least


@pytest.mark.parametrize(("method", "least"), [("structured", 10), ("mean_field", 9), ("loopy", 10)])
@pytest.mark.sweep
@pytest.mark.slow
def test_most_of_the_fits_are_answered(method, least):
    """Of 10."""
    assert sum(approximate_fit(*case, method) is not None for case in first_cases(0.08)) >= least


@over_cases(0.3)
@pytest.mark.parametrize("how", ["by kind", "by node", "mean field"])
def test_the_bound_never_falls_and_stays_below_the_likelihood(family, seed, how):
    case, posterior = inference_case(family, seed), variational_posterior(family, seed, how)
    if posterior:
        assert (posterior.exact, posterior.method) == (False, "mean_field" if how == "mean field" else "structured")
        assert posterior.log_likelihood <= case.smoothed.log_likelihood + 1e-8
        assert_never_falls([*posterior.history, posterior.log_likelihood])
        assert_is_a_posterior(posterior, case.smoothed)


@over_cases(0.6)
def test_structured_is_exact_with_one_group(family, seed):
    case = inference_case(family, seed)
    posterior = gm.infer(declare(case.model), case.data, method="structured", groups=[list(case.model.variables)])
    assert_close(posterior.log_likelihood, case.smoothed.log_likelihood)
    assert_marginals(posterior, case.smoothed)


@over_cases(0.3)
def test_with_one_group_so_are_its_filter_and_forecast(family, seed):
    case, outlook = inference_case(family, seed), forecast_case(family, seed)
    options = {"method": "structured", "groups": [list(case.model.variables)]}
    assert_marginals(gm.infer(declare(case.model), case.data, mode="filter", **options), case.filtered)
    options |= {"groups": [list(outlook.model.variables)], "inputs": outlook.futures if outlook.futures[0] else None}
    assert_marginals(gm.forecast(declare(outlook.model), outlook.data, outlook.steps, **options), outlook.answer)


@over_cases(0.5)
def test_loopy_is_exact_with_one_group_of_each_kind(family, seed):
    case = inference_case(family, seed)
    posterior = gm.infer(declare(case.model), case.data, method="loopy", groups=by_kind(case.model))
    assert posterior.converged
    assert_close(posterior.log_likelihood, case.smoothed.log_likelihood)
    assert_marginals(posterior, case.smoothed)


@over_cases(0.3)
def test_loopy_by_node_gives_a_posterior(family, seed):
    case = inference_case(family, seed)
    posterior = gm.infer(declare(case.model), case.data, method="loopy", tuning=gm.Tuning(max_sweeps=30))
    assert np.isfinite(posterior.log_likelihood) and posterior.converged == (posterior.history[-1] <= 1e-9)
    assert_is_a_posterior(posterior, case.smoothed)


@over_cases(0.3)
def test_collapse_is_exact_where_there_is_nothing_to_collapse(family, seed):
    case = inference_case(family, seed)
    assert_marginals(gm.infer(declare(case.model), case.data, method="collapse"), case.smoothed)


@over_cases(0.08)
@pytest.mark.parametrize("method", ["structured", "mean_field", "loopy"])
def test_approximate_em_keeps_its_bound(family, seed, method):
    model, data = noisy_learning_case(family, seed)
    fit = approximate_fit(family, seed, method)
    if fit and method != "loopy":
        assert (fit.exact, fit.method) == (False, method)
        assert_never_falls(fit.history)
        assert len(fit.history) == 4, fit.warnings
        fitted = model.with_params({key: fit.graph.params[key] for key in model.learnt})
        assert fit.log_likelihood <= brute_force.log_likelihood(fitted, data) + 1e-8


@over_cases(0.08)
@pytest.mark.parametrize("method", ["structured", "loopy"])
def test_em_with_one_group_is_exact_em(family, seed, method):
    model, data = noisy_learning_case(family, seed)
    options = {"max_iter": 2, "tol": 0, "accelerate": False}
    groups = [list(model.variables)] if method == "structured" else by_kind(model)
    fit = gm.fit(declare(model), data, method=method, groups=groups, **options)
    assert_close(fit.history, gm.fit(declare(model), data, **options).history, 1e-5)


def test_so_it_is_where_weights_lead_into_zero_noise():
    model, data = learning_case("side_by_side", 1)
    options = {"max_iter": 1, "tol": 0, "accelerate": False}
    fit = gm.fit(declare(model), data, method="loopy", groups=by_kind(model), **options)
    assert has_zero_noise(model)
    assert_close(fit.history, gm.fit(declare(model), data, **options).history, 1e-5)
