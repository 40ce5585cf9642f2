"""Every query on seeded random graphs, against enumeration and dense algebra."""

import numpy as np
import pytest
from oracle import brute_force
from oracle.cases import COUNTS, forecast_case, inference_case, long_case
from oracle.compare import assert_close, assert_marginals
from oracle.declare import declare
from oracle.model import length, rows_of
from oracle.simulate import simulate, split

import gmengine as gm


def over_cases(share=1.0):
    cases = [(family, seed) for family, count in COUNTS.items() for seed in range(round(count * share))]
    return pytest.mark.parametrize(("family", "seed"), cases)


def as_given(sequences):
    return sequences if len(sequences) > 1 else sequences[0]


@over_cases(0.4)
def test_params_hold_what_was_declared(family, seed):
    model = inference_case(family, seed).model
    params = declare(model).params
    for key, value in model.params.items():
        variable, role = model.owner(key)
        if role != "initial_cov" or variable.start != "omitted":
            assert_close(params[key], value, 1e-14, key)


@over_cases()
def test_likelihood(family, seed):
    case = inference_case(family, seed)
    assert_close(gm.log_likelihood(declare(case.model), as_given(case.data)), case.smoothed.log_likelihood)


@over_cases()
def test_smoothing(family, seed):
    case = inference_case(family, seed)
    posterior = gm.infer(declare(case.model), as_given(case.data))
    assert posterior.exact
    assert_marginals(posterior, case.smoothed)
    assert_close(posterior.log_likelihood, case.smoothed.log_likelihood, what="log_likelihood")
    assert_close(posterior.row_log_likelihood, case.filtered.row_log_likelihood, what="row_log_likelihood")


@over_cases()
def test_filtering(family, seed):
    case = inference_case(family, seed)
    posterior = gm.infer(declare(case.model), as_given(case.data), mode="filter")
    assert posterior.exact
    assert_marginals(posterior, case.filtered)
    assert_close(posterior.log_likelihood, case.smoothed.log_likelihood, what="log_likelihood")
    assert_close(posterior.row_log_likelihood, case.filtered.row_log_likelihood, what="row_log_likelihood")


@over_cases(0.6)
def test_filtering_one_row_at_a_time(family, seed):
    case = inference_case(family, seed)
    graph, start = declare(case.model), 0
    for sequence in case.data:
        online = gm.Filter(graph)
        for row in range(length(sequence)):
            posterior = online.update(rows_of(sequence, row, row + 1))
            assert_marginals(posterior, case.filtered, slice(start + row, start + row + 1))
            so_far = case.filtered.row_log_likelihood[start : start + row + 1].sum()
            assert_close(posterior.log_likelihood, so_far, what=f"log_likelihood after row {row}")
        start += length(sequence)


@over_cases()
def test_decoding(family, seed):
    """Paths can tie exactly, so the decoded one is judged by its probability."""
    case = inference_case(family, seed)
    model, data = case.model, case.data
    decoded = gm.decode(declare(model), as_given(data))

    hidden = {name for name, variable in model.variables.items() if not variable.observed}
    parents = {v.name for v in model.of_kind("discrete") if v.observed and model.has_children(v.name)}
    with_gaps = {name for name in parents if any(np.isnan(sequence[name]).any() for sequence in data)}
    assert hidden | with_gaps <= set(decoded) <= hidden | parents

    states = {v.name: np.asarray(decoded[v.name], dtype=float) for v in model.of_kind("discrete") if v.name in decoded}
    for name, path in states.items():
        labels = np.concatenate([sequence.get(name, np.full(length(sequence), np.nan)) for sequence in data])
        assert_close(path, labels, 0, f"{name} against its labels")
    paths = split(states, [length(sequence) for sequence in data])
    given_path = brute_force.smoothed(model, [sequence | path for sequence, path in zip(data, paths, strict=True)])
    assert_close(given_path.log_likelihood, brute_force.best_log_probability(model, data, states), what="the path")
    for name in hidden - set(states):
        assert_close(decoded[name], given_path.mean[name], what=name)


@over_cases(0.7)
def test_forecasting(family, seed):
    case = forecast_case(family, seed)
    inputs = as_given(case.futures) if case.futures[0] else None
    assert_marginals(gm.forecast(declare(case.model), as_given(case.data), case.steps, inputs=inputs), case.answer)


@pytest.mark.parametrize("seed", range(12))
def test_long_gaussian_chains(seed):
    model, data, answer = long_case(seed)
    posterior = gm.infer(declare(model), as_given(data))
    assert_close(posterior.log_likelihood, answer.log_likelihood, what="log_likelihood")
    assert_marginals(posterior, answer)


@over_cases(0.25)
def test_samples_have_the_joint_moments(family, seed):
    """Means, and covariances between all nodes and rows, each within six standard errors."""
    model, draws = inference_case(family, seed).model, 2000
    rows = 1 if model.is_static else 3
    (truth,) = simulate(model, [rows], np.random.default_rng(seed))
    inputs = {variable.name: truth[variable.name] for variable in model.of_kind("input")}
    initial = {v.name: truth[v.name][: v.order] for v in model.variables.values() if v.has_flat_start}
    given = {name: values if name in inputs else np.full_like(values, np.nan) for name, values in truth.items()}
    for name, values in initial.items():
        given[name][: len(values)] = values
    mean, cov = brute_force.prior_moments(model, given)

    options = {"inputs": [inputs] * draws if inputs else None, "initial": initial or None}
    samples = gm.sample(declare(model), [rows] * draws, seed=seed, **options)
    assert set(samples[0]) == set(model.variables)
    offsets = brute_force.features(model, {name: [sample[name] for sample in samples] for name in samples[0]}) - mean

    rare = 5 / draws  # an event too rare to have been drawn shows no spread
    assert (np.abs(offsets.mean(axis=0)) <= 6 * np.sqrt(np.diag(cov) / draws) + rare).all()
    products = offsets.T @ offsets / draws
    spread = np.sqrt(np.maximum((offsets**2).T @ offsets**2 / draws - products**2, 0) / draws)
    scale = np.maximum(np.sqrt(np.diag(cov)), 1)
    assert (np.abs(products - cov) <= 6 * spread + rare * np.outer(scale, scale)).all()
