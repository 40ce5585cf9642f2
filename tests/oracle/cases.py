"""Seeded problems: a random model with data that have a density, and their answers. Each is built once."""

from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np

from . import brute_force
from .brute_force import Answer
from .condition import NoDensity
from .generate import FAMILIES
from .model import Model, Sequence, length, rows_of
from .simulate import hide, simulate
from .stationary import Unstable
from .unroll import flat_rows
from .values import choose_learnt, fill, pick

COUNTS = {"static_mixed": 30, "discrete_chains": 40, "gaussian_chains": 50, "side_by_side": 15}  # seeds in use
MARGIN = 0.02  # a problem that divides by less than this is drawn again: 1e-8 would measure its conditioning


@dataclass(frozen=True)
class Case:
    model: Model
    data: list[Sequence]
    smoothed: Answer
    filtered: Answer


@dataclass(frozen=True)
class Outlook:
    """A forecasting problem."""

    model: Model
    data: list[Sequence]
    steps: int
    futures: list[Sequence]  # what is known of the next rows
    answer: Answer


class Unsuitable(Exception):
    """Draw again."""


@cache
def inference_case(family, seed):
    def attempt(rng):
        model = _model(family, rng)
        lengths = {"static_mixed": [6], "gaussian_chains": [8, 1, 4, 2]}.get(family, [5, 1, 3, 2])
        data = _data(model, rng, rng.permutation(lengths) if rng.random() < 0.7 else lengths[:1], budget=1100)
        filtered = _well_posed(brute_force.filtered(model, data))
        return Case(model, data, brute_force.smoothed(model, data), filtered)

    return _first_success(attempt, family, seed)


@cache
def forecast_case(family, seed):
    def attempt(rng):
        model = _model(family, rng)
        per_row = prod(variable.size for variable in model.of_kind("discrete") if not variable.per_sequence)
        steps = 3 if per_row <= 4 else 2
        truths = simulate(model, [rows + steps for rows in pick(rng, [[4], [3, 1], [2, 5]])], rng)
        data = _hide(model, rng, [rows_of(truth, 0, -steps) for truth in truths], max(1, 1500 // per_row**steps))
        autoregressions = [variable for variable in model.variables.values() if variable.is_autoregression]
        if any(flat_rows(v, past[v.name]) > length(past) for v in autoregressions for past in data):
            raise Unsuitable
        known = [v.name for v in model.of_kind("input")]
        known += [v.name for v in model.of_kind("discrete") if v.complete and rng.random() < 0.5]
        futures = [{name: truth[name][-steps:] for name in known} for truth in truths]
        return Outlook(model, data, steps, futures, _well_posed(brute_force.forecast(model, data, steps, futures)))

    return _first_success(attempt, family, seed)


@cache
def long_case(seed, rows=90):
    """One Gaussian chain, long enough for its covariances to settle before a gap and again after it."""

    def attempt(rng):
        model = _model("gaussian_chains", rng)
        data = hide(model, simulate(model, [rows], rng), rng)
        data[0]["y"][rows // 2 : rows // 2 + 3, 0] = np.nan
        answer = _well_posed(brute_force.smoothed(model, data))
        if any((np.abs(mean) > 100).any() for mean in answer.mean.values()):
            raise Unsuitable
        return model, data, answer

    return _first_success(attempt, "gaussian_chains", 1000 + seed)


@cache
def learning_case(family, seed):
    """A model that starts at the truth, with some values learnt, masked or tied."""

    def attempt(rng):
        model = choose_learnt(_model(family, rng), rng)
        lengths = {"static_mixed": [60], "gaussian_chains": [20, 1, 9, 14, 2, 12, 6, 6]}.get(family, [4, 3, 4, 1] * 7)
        truths = simulate(model, lengths, rng)
        data = _hide(model, rng, truths, budget=150)
        for variable in model.variables.values():  # a weight on a flat value would make the likelihood unbounded
            for sequence, truth in zip(data, truths, strict=True) if variable.is_autoregression else ():
                sequence[variable.name][: variable.order] = truth[variable.name][: variable.order]
        if not model.learnt:
            raise Unsuitable
        _well_posed(brute_force.smoothed(model, data))
        return model, data

    return _first_success(attempt, family, 2000 + seed)


def _first_success(attempt, family, seed):
    rng = np.random.default_rng([list(FAMILIES).index(family), seed])
    for _ in range(100):
        try:
            return attempt(rng)
        except (NoDensity, Unstable, Unsuitable):
            continue
    raise AssertionError(f"no usable model in {family} from seed {seed}")


def _model(family, rng):
    model = fill(FAMILIES[family](rng), rng, degenerate=pick(rng, [0.0, 0.45]))
    # Complete data must have a density too, and not only the data that happen to be left after the gaps.
    discretes = [variable.name for variable in model.of_kind("discrete")]
    (truth,) = simulate(model, [1 if model.is_static else 6], rng)
    complete = {name: truth[name] for name, v in model.variables.items() if v.observed or name in discretes}
    _well_posed(brute_force.smoothed(model, [complete]))
    return model


def _data(model, rng, lengths, budget):
    return _hide(model, rng, simulate(model, lengths, rng), budget)


def _hide(model, rng, truths, budget):
    labelled = [name for name in model.variables if rng.random() < 0.2]
    return hide(model, truths, rng, pick(rng, [0.0, 0.25, 0.25]), labelled, budget)


def _well_posed(answer):
    if answer.margin < MARGIN:
        raise Unsuitable
    return answer
