"""How many directions in the parameters change the distribution of the data.

Whatever the data, the gradient has no part along a direction that changes nothing, such as a rotation of factors. So
the rank of the gradients of many small, simulated data sets is that number, for any graph.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Column, Evidence
from gmengine.data.scales import scale_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure, Values
from gmengine.graph.symmetry import outgoing
from gmengine.inference.sampler import Sampler
from gmengine.inference.solvers import solver_for
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.maximise import Maximiser
from gmengine.optimise.objective import REJECTED
from gmengine.parameters.forms import as_variances
from gmengine.planning.methods import InferenceProblem
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility
from gmengine.rewrites.nonlinear import lower

_MOST_TESTED = 600  # parameters; beyond, or where there is no exact gradient, the common cases are counted by rule
_SPARE_DATA_SETS = 8
_ROWS, _SURVEYED_ROWS = 60, 5000
_WINDOWS = 3  # stretches of sequences in one data set
_NO_EFFECT = 1e-7


def free_entries(structure: Structure) -> int:
    """Those that constraints leave: a symmetric matrix counts its triangle, and a row of a table one less than its
    entries that can be above zero."""
    count = 0
    for parameter in structure.parameters.values():
        free = parameter.free if parameter.start is None else parameter.movable(parameter.start)
        count += int((np.tril(free) if parameter.constraint.form == "full" else free).sum())
        count -= int(free.any(-1).sum()) if parameter.constraint.sums_to_one else 0
    return count


def identified(evidence: Evidence, trial: tuple[Evidence, Maximiser, Values] | None = None) -> int:
    """A `trial` is the same model as it is best fitted, with values that have nothing special about them: no state is
    empty, and no variance is near zero. Without one there is no exact gradient."""
    structure = evidence.structure
    count = free_entries(structure)
    if trial and 0 < count <= _MOST_TESTED and not structure.source:
        try:
            return min(count, rank_of_gradients(*trial, held=trial[0].structure.ties.keys() - structure.ties.keys()))
        except REJECTED:
            pass
    return count - _known_redundancies(structure.source or structure, evidence)


def identified_by_cost(structure: Structure, evidence: Evidence) -> int:
    """Where zero noise leaves a cost, it is the distance from what the noiseless nodes can produce. That depends on
    their biases and weights alone, and no column of those matters along the span of a hidden parent's weights."""
    values, slots = structure.values(), structure.slots
    seen = (
        family
        for name, family in structure.families.items()
        if name in evidence.seen and family.node.kind == "gaussian"
    )
    noises = ((family, slots[family.key("noise")]) for family in seen)
    families = [f for f, noise in noises if not as_variances(values[noise.key], noise.form, f.node.dim).all()]
    keys = [{None: f.key("bias"), **dict(zip(f.weighted, f.weight_keys, strict=True))} for f in families]
    parents = list(dict.fromkeys(parent for family_keys in keys for parent in family_keys))
    axes = {
        p: structure.sorted_refs(ref for family_keys in keys if p in family_keys for ref in slots[family_keys[p]].axes)
        for p in parents
    }
    hidden = [p for p in parents if p and p.name not in evidence.seen and not structure.nodes[p.name].discrete]

    def stacked(arrays: Values, parent: Ref | None, onto: tuple[Ref, ...]) -> Array:
        """`(configurations, all their entries, columns)`"""
        lead, width = structure.configurations(onto), structure.nodes[parent.name].dim if parent else 1
        blocks = [
            structure.stacked(arrays, family_keys[parent], onto).reshape(lead, -1, width)
            if parent in family_keys
            else np.zeros((lead, family.node.dim, width))
            for family, family_keys in zip(families, keys, strict=True)
        ]
        return np.concatenate(blocks, axis=1)

    count = sum(
        int(slots[tie].free.sum()) for tie in {slots[key].tie for family_keys in keys for key in family_keys.values()}
    )
    count += sum(int(variable.free.sum()) for variable in structure.variables.values())
    free = {key: slot.free & (len(structure.ties.get(slot.tie, ())) == 1) for key, slot in slots.items()}
    for parent in parents:
        onto = axes[parent]
        masks = stacked(free, parent, onto).astype(bool)
        spans = [stacked(values, other, onto) for other in hidden if set(axes[other]) <= set(onto)]
        joined = np.concatenate([np.zeros((*masks.shape[:2], 0)), *spans], axis=2)
        for span, mask in zip(joined, masks, strict=True):
            rank = _rank(span)
            count -= sum(rank - _rank(span[~column]) for column in mask.T)
        one_hot = parent and structure.nodes[parent.name].discrete and set(onto) <= set(axes[None])
        if one_hot and masks.all() and stacked(free, None, axes[None]).all():  # the bias can stand for one column
            count -= sum(len(span) - _rank(span) for span in joined)
    return count


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0


def rank_of_gradients(
    evidence: Evidence,
    maximiser: Maximiser,
    start: Values,
    other: Callable[[Evidence, Values], tuple[LogLikelihood, Point]] | None = None,
    shake: float = 0.05,
    held: Collection[str] = (),
) -> int:
    """Of the likelihood; or of an `other` objective, which it gives on simulated data with its E step. The ties
    that are `held` are known to add nothing."""
    structure, random, gradients = evidence.structure, np.random.default_rng(0), []
    telling, count, problems = _telling_rows(evidence), free_entries(structure), dict[Visibility, InferenceProblem]()

    def usual(drawn: Evidence, values: Values) -> tuple[LogLikelihood, Point]:
        visibility = replace(Visibility.of(drawn), rows=_ROWS, sequences=1)
        problem = problems.setdefault(visibility, InferenceProblem(structure, visibility, Request("quadrature")))
        likelihood = LogLikelihood(solver_for(problem, problem.choice(), drawn), maximiser)
        return likelihood, likelihood.e_step(values)

    coordinates = maximiser.coordinates(start, usual(_spread_out(evidence), start)[1].statistics)
    vector = coordinates.encode(start)
    vector = vector + shake * random.standard_normal(len(vector)) * np.where(coordinates.roots(), vector, 1.0)
    values = coordinates.decode(vector, start)
    for number in range(count + _SPARE_DATA_SETS):
        drawn = _simulated(evidence, values, random, np.roll(telling, -number * _WINDOWS))
        likelihood, point = (other or usual)(drawn, values)
        gradients.append(
            likelihood.gradient_in(coordinates, vector, point) - likelihood.prior_gradient(coordinates, vector, values)
        )
    slopes = np.delete(gradients, coordinates.places(held), axis=1)
    sizes = np.linalg.svd(slopes / (np.linalg.norm(slopes, axis=0) + 1e-3), compute_uv=False)
    noise = (
        1e-5 if likelihood.pinned(point) or likelihood.solver.is_iterative else _NO_EFFECT
    )  # that gradient is less precise
    return min(count, int((sizes > noise * max(sizes[0], 1.0)).sum()))


def _spread_out(evidence: Evidence) -> Evidence:
    """Short stretches from all over the data, which show where the regressors lie."""
    if evidence.rows <= _SURVEYED_ROWS:
        return evidence
    rows = np.linspace(0, evidence.rows - 1, _SURVEYED_ROWS // _window(evidence.structure) + 2).astype(int)
    sequences = evidence.sequence_of[rows]
    lengths = np.minimum(evidence.lengths[sequences], _window(evidence.structure))
    firsts = np.minimum(rows, evidence.starts[sequences + 1] - lengths)
    rows = np.concatenate([first + np.arange(length) for first, length in zip(firsts, lengths, strict=True)])
    seen = {name: column.take(rows) for name, column in evidence.seen.items()}
    seen = {name: column for name, column in seen.items() if not column.mask().all()}
    return Evidence(evidence.structure, np.append(0, np.cumsum(lengths)), seen)


def _window(structure: Structure) -> int:
    return _ROWS + 2 * structure.longest_lag


def _telling_rows(evidence: Evidence) -> Ints:
    """A few rows whose inputs and gaps span those of all. Chance would miss a rare event, or a column seldom seen."""
    nodes, parts = evidence.structure.nodes, list[Any]([np.ones(evidence.rows)])
    parts += [
        column.values - column.values.mean(0) for name, column in evidence.seen.items() if nodes[name].kind == "input"
    ]
    parts += [
        column.gaps
        for column in evidence.seen.values()
        if column.gaps is not None and column.gaps[0].size <= _MOST_TESTED
    ]
    if len(parts) == 1:
        return np.zeros(0, np.int64)
    design = np.column_stack(parts)
    triangle, order = qr((design / (np.linalg.norm(design, axis=0) + 1e-300)).T, mode="r", pivoting=True)
    return np.asarray(order[: (np.abs(np.diagonal(triangle)) > 1e-10).sum()], np.int64)


def _simulated(evidence: Evidence, values: Values, random: np.random.Generator, telling: Ints) -> Evidence:
    """Draws in the place of some of the rows, the first `telling` ones among them, with their inputs and gaps."""
    structure = evidence.structure
    if structure.temporal:
        chosen = telling[:_WINDOWS]
        sequences = random.integers(evidence.sequences, size=min(evidence.sequences, _WINDOWS))
        sequences = np.append(evidence.sequence_of[chosen], sequences)
        lengths = np.minimum(evidence.lengths[sequences], _window(structure))
        offsets = random.integers(evidence.lengths[sequences] - lengths + 1)
        offsets[: len(chosen)] = evidence.position[chosen] - lengths[: len(chosen)] // 2
        firsts = evidence.starts[sequences] + np.clip(offsets, 0, evidence.lengths[sequences] - lengths)
        rows = np.concatenate([first + np.arange(length) for first, length in zip(firsts, lengths, strict=True)])
    else:
        rows = np.append(telling[:_ROWS], random.integers(evidence.rows, size=_ROWS))
        lengths = np.array([len(rows)])
    seen = {name: column.take(rows) for name, column in evidence.seen.items()}
    inputs = {name: column for name, column in seen.items() if structure.nodes[name].kind == "input"}
    blank = Evidence(lower(structure, mixtures=False), np.append(0, np.cumsum(lengths)), inputs)
    flat = (family for family in structure.families.values() if family.initial in ("given", "diffuse"))
    first_values = {family.name: random.standard_normal((family.longest_lag, family.node.dim)) for family in flat}
    for name in first_values.keys() & seen.keys():
        scale = scale_of(seen[name], None, False)
        first_values[name] = scale.mean + scale.spread * first_values[name]
    drawn = Sampler(values, blank, random).draw(first_values)
    columns = {name: Column(drawn[name].values * ~column.mask(), column.gaps) for name, column in seen.items()}
    return Evidence(
        structure, blank.starts, {name: column for name, column in columns.items() if not column.mask().all()}
    )


def _known_redundancies(structure: Structure, evidence: Evidence) -> int:
    """Rotations of hidden Gaussian nodes, and what a bias shares with a one-hot parent or the states of a softmax."""
    count = 0
    for name, family in structure.families.items():
        slots, dim = structure.slots, family.node.dim
        weights = [slots[key] for key in family.weight_keys]
        for parent, slot in zip(family.weighted, weights, strict=True):
            offset = slots[family.intercept_keys[family.link_of(slot.key)]]
            if slot.wholly_learnt and family.node.discrete:
                count += math.prod(slot.shape) // dim
            elif slot.wholly_learnt and structure.nodes[parent.name].discrete and offset.wholly_learnt:
                count += dim * structure.configurations(set(slot.axes) & set(offset.axes))
        readers = list(outgoing(structure, name))
        if family.node.kind == "gaussian" and name not in {*evidence.seen, *structure.anchored} and readers:
            noise = slots[family.key("noise")]
            if all(slot.wholly_learnt for slot in readers + weights) and (
                noise.form == "spherical" or (noise.form == "full" and noise.wholly_learnt)
            ):
                shared = set.intersection(*(set(slot.axes) for slot in readers)) if not family.reads else set()
                is_scaled = not noise.learnt or family.initial == "values" or noise.form == "spherical"
                count += (dim * (dim - 1) // 2 if is_scaled else dim * dim) * structure.configurations(shared)
    return count
