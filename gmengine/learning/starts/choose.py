"""Starting values: one softened M step on guessed data, for the parameters that the user gave no start."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.scales import Scale, scale_of
from gmengine.families.newton import Bounds, maximise_outcomes
from gmengine.graph.structure import Slot, Structure, Values
from gmengine.inference.complete_data import complete_statistics
from gmengine.inference.computed import with_computed
from gmengine.inference.stationary import GaussianPast, NotStationary, pasts_among
from gmengine.learning.maximise import Maximiser, pooled_counts
from gmengine.learning.scales import ParameterScales, pooled_start
from gmengine.learning.starts.clues import Clues, Hints
from gmengine.learning.starts.guesses import completed
from gmengine.learning.starts.summands import shared_out
from gmengine.parameters.forms import as_variances
from gmengine.planning.visibility import Visibility

_NEWTON_STEPS = 3  # few, since guessed states can be separable
_NEAR = 3.0  # in a logarithm
_SOFTENING = 0.2  # the share of a table's counts that is spread over all its states
_INTERPOLATED = 1e-8  # a residual variance this small only says that the guess copied the data


def choose_start(
    evidence: Evidence, scales: Mapping[str, Scale], random: np.random.Generator, hints: Hints, keep_starts: bool
) -> dict[str, Array]:
    """Values for every parameter. Unless it is to `keep_starts`, those that are wholly learnt are chosen afresh."""
    kept = {
        slot.key: slot.start is not None and (keep_starts or not slot.wholly_learnt)
        for slot in evidence.structure.slots.values()
    }
    fixed = {key: {"free": np.broadcast_to(False, slot.shape)} for key, slot in evidence.structure.slots.items()}
    structure = evidence.structure.redefined({key: fixed[key] if kept[key] else {"start": None} for key in kept})
    given = {key: slot.start for key, slot in structure.slots.items() if slot.start is not None}
    if not structure.ties:
        return given | structure.variable_starts()
    evidence = replace(evidence, structure=structure)
    if structure.source:
        computed = list(filter(Visibility.of(evidence).computes, structure.families.values()))
        evidence = with_computed(evidence, computed, given)
        scales = {**scales, **{f.name: scale_of(evidence.seen[f.name], None, structure.temporal) for f in computed}}
    clues = Clues(evidence, scales, random, hints)
    complete, maximiser = completed(clues), Maximiser(structure, ParameterScales())
    pooled = {name: pooled_start(f, evidence)[1] for name, f in structure.families.items() if f.node.distribution}
    neutral = {key: _neutral(structure, slot, clues.scales, pooled) for key, slot in structure.slots.items()}
    neutral = structure.with_parameters(neutral, {t: neutral[t] for t in structure.ties if not structure.slots[t].form})
    blank = {**neutral, **{key: value for key, value in given.items() if not structure.slots[key].form}}
    blank |= structure.variable_starts()
    statistics = complete_statistics([*structure.families.values()], complete, evidence, blank)
    bounds = _near(structure, neutral)
    steps = _NEWTON_STEPS * (1 if all(sums.predictor.family.is_log_linear for sums in statistics.outcomes) else 4)
    values = maximise_outcomes(
        structure, statistics.outcomes, maximiser.coefficients(blank, statistics, {}), steps, bounds
    )
    scatters, chosen = maximiser.scatters(statistics, blank, values), {}
    for tie, members in structure.ties.items():
        slot = members[0]
        if slot.form:
            chosen[tie] = _shrunk(slot, *maximiser.pooled(members, scatters, statistics), neutral[tie])
        elif structure.families[slot.node].is_table:
            counts = pooled_counts(members, statistics)
            counts = counts + (_SOFTENING * counts.mean(-1, keepdims=True) + 1) * random.uniform(0.5, 1.5, slot.shape)
            chosen[tie] = counts / counts.sum(-1, keepdims=True)
        elif slot.constraint.sums_to_one:
            usual = slot.key.endswith(".table")  # its small entries may only offset the weights
            chosen[tie] = values[tie] if usual else (1 - _SOFTENING) * values[tie] + _SOFTENING * neutral[tie]
        elif slot.constraint.keeps_zeros:
            least = slot.constraint.inverse_link(slot.constraint.link(neutral[tie]) + np.log(_SOFTENING / 4))
            may_be_tiny = structure.has_continuous_parent(structure.families[slot.node]) & ~slot.constraint.is_zero(
                values[tie]
            )
            chosen[tie] = np.where(may_be_tiny, values[tie], np.maximum(values[tie], least))
    values = shared_out(structure, structure.with_parameters(values, chosen), scales, random, hints.attempt)
    return _stable(structure, {**values, **given})


def _near(structure: Structure, neutral: Values) -> Bounds:
    """A guessed state may have few rows, so a distribution's spread or shape there stays near that of all the rows."""
    bounded = (
        p
        for p in (slots[0].parameter for slots in structure.ties.values())
        if p.constraint.may_overflow and not (p.constraint.form or p.constraint.keeps_zeros)
    )
    links = {parameter.key: parameter.constraint.link(neutral[parameter.key]) for parameter in bounded}
    return {key: (link - _NEAR, link + _NEAR) for key, link in links.items()}


def _neutral(structure: Structure, slot: Slot, scales: Mapping[str, Scale], pooled: Mapping[str, Values]) -> Array:
    """A value of the right size that says nothing. `pooled` has the parameters that suit each distribution's data."""
    family = structure.families[slot.node]
    if slot.derived:
        return np.asarray(slot.start)
    if slot.constraint.sums_to_one:
        return np.full(slot.shape, 1 / slot.shape[-1])
    if slot.key in family.weight_keys:
        return np.zeros(slot.shape)
    if slot.node in pooled:
        value = [*pooled[slot.node].values()][family.link_of(slot.key)]
        return np.broadcast_to(
            value if slot.constraint is slot.constraint.unlinked else slot.constraint.unlinked.link(value), slot.shape
        )
    scale = scales[slot.node]
    if not slot.form:
        is_offset = len(structure.ties.get(slot.tie, ())) == 1
        return np.broadcast_to(scale.mean if is_offset else 0.0, slot.shape)
    variances = scale.step**2
    if slot.form == "spherical":
        return np.broadcast_to(variances.mean(), slot.shape)
    return np.broadcast_to(np.diag(variances) if slot.form == "full" else variances, slot.shape)


def _shrunk(slot: Slot, scatter: Array, counts: Array, neutral: Array) -> Array:
    """Each covariance, pulled towards the pooled variances by a few rows' worth, so that none starts singular."""
    dim = slot.tail[0] if slot.tail else 1
    typical = as_variances(neutral, slot.form, dim).reshape(-1, dim)[0]
    pooled = as_variances(scatter, slot.form, dim).reshape(-1, dim).sum(0) / max(counts.sum(), 1.0)
    pooled = np.where(pooled > _INTERPOLATED * typical, pooled, typical / 2)
    prior, rows = (np.diag(pooled), dim + 1.0) if slot.form == "full" else (pooled.reshape(slot.tail), 2.0)
    return (scatter + rows * prior) / (counts.reshape(counts.shape + (1,) * len(slot.tail)) + rows)


def _stable(structure: Structure, values: dict[str, Array]) -> dict[str, Array]:
    """Shrink the chosen weights of stationary nodes until they have a long-run distribution."""
    for past in pasts_among(structure, frozenset(structure.nodes), GaussianPast):
        keys = [key for family in past.families for key in family.weight_keys if structure.slots[key].learnt]
        for _ in range(100):
            try:
                past.moments(values)
                break
            except NotStationary:
                values = structure.with_parameters(
                    values, {structure.slots[key].tie: 0.9 * values[key] for key in keys}
                )
    return values
