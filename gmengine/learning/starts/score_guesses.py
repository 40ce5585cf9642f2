"""A first guess at a continuous node: principal components, or least squares through known weights."""

import numpy as np

from gmengine.arrays import Array, transposed
from gmengine.data.evidence import Column
from gmengine.data.scales import scale_of
from gmengine.families.cases import Cases
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.graph.symmetry import outgoing
from gmengine.learning.starts.clues import Clues
from gmengine.learning.starts.subspace import hankel_states
from gmengine.learning.unmixing.relative import independent_scores
from gmengine.parameters.forms import as_variances
from gmengine.rewrites.nonlinear import independent_entries
from gmengine.rewrites.source_density import SourceDensity

_LOG_OF_ZERO = -23.0
_LARGEST = 1e150  # guess, whose square must be finite
_RIDGE, _SHAKE = 0.1, 0.05  # in rows, and in spreads of the data
_REACHES = (2, 8, 1, 30, 4, 1, 15, 2)  # rows on each side that a guess is averaged over, by attempt
_SPREAD_REACHES = (10, 3, 30)


def guessed_scores(clues: Clues, family: Family) -> Array:
    structure, node = clues.structure, family.node
    if node.distribution:
        return np.ones((clues.given.rows, node.dim))
    if node.per_sequence:
        return _for_each_sequence(clues, family)[clues.given.sequence_of]
    if (spreads := _from_spreads(clues, family)) is not None:
        return spreads
    inverted = _through_known_weights(clues, family)
    if inverted is not None and np.abs(inverted).max() < _LARGEST:
        return _steadied(clues, family, inverted) if family.longest_lag else inverted
    scores = clues.hints.values.get(node.name)
    if scores is not None and clues.hints.move:
        return scores
    scores = (
        _fresh_scores(clues, family) if scores is None else scores + 0.1 * clues.random.standard_normal(scores.shape)
    )
    noise, bias = (structure.slots[family.key(part)] for part in ("noise", "bias"))
    if noise.start is not None:
        variances = as_variances(noise.start, noise.form, node.dim).reshape(-1, node.dim).mean(0)
        scores *= np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
    return scores if bias.start is None else scores + bias.start.reshape(-1, node.dim).mean(0)


def _from_spreads(clues: Clues, family: Family) -> Array | None:
    """For a chain that only sets its children's spreads, through known weights: the logarithm of how far their values
    lie from the centre, over a stretch of rows."""
    maps, targets, reach = [], [], _SPREAD_REACHES[clues.hints.attempt % len(_SPREAD_REACHES)]
    for child, ref in clues.children(family.name):
        keys = [weights[ref] for weights in child.weights if ref in weights]
        weight = clues.structure.slots[keys[0]].start if len(keys) == 1 else None
        if weight is None or ref in child.weights[0] or not family.longest_lag:
            return None
        sizes = np.abs(clues.standardised(Ref(child.name)))
        logs = np.log(clues.smoothed(sizes, reach) + 0.1 * sizes.mean(0) + 1e-12)
        maps.append(weight.reshape(-1, *weight.shape[-2:])[0])
        targets.append(clues.ahead(logs - logs.mean(0), ref.lag))
    if not maps:
        return None
    scores = np.hstack(targets) @ np.linalg.pinv(np.vstack(maps)).T
    return np.asarray(scores + _SHAKE * (scores.std() or 1.0) * clues.random.standard_normal(scores.shape))


def _steadied(clues: Clues, family: Family, scores: Array) -> Array:
    """Copying the data would leave the children no noise, and their other parents nothing. Where there is neither,
    later attempts only shift a little towards or away from their neighbours."""
    attempt, structure = clues.hints.attempt, clues.structure
    if all(_is_copy(structure, child, family.name) for child, _ in clues.children(family.name)):
        return scores + bool(attempt) * clues.random.uniform(-0.6, 0.6) * (clues.smoothed(scores, 1) - scores)
    return clues.smoothed(scores, _REACHES[attempt % len(_REACHES)])


def _is_copy(structure: Structure, child: Family, name: str) -> bool:
    """Whether it has no noise and reads only that node, and passes this on to every child of its own."""
    noise = structure.slots.get(child.key("noise"))
    if noise is None or noise.start is None or noise.start.any() or noise.moves:
        return False
    readers = (structure.families[other] for other in structure.digraph[child.name] if other != child.name)
    is_sole = {ref.name for ref in child.parents} <= {name, child.name}
    return is_sole and all(_is_copy(structure, reader, child.name) for reader in readers)


def _for_each_sequence(clues: Clues, family: Family) -> Array:
    """Each sequence's own regression on the weights that the user gave, or else its mean scores."""
    structure, given, dim = clues.structure, clues.given, family.node.dim
    gram, pull = np.zeros((given.rows, dim, dim)), np.zeros((given.rows, dim))
    for child, ref in clues.children(family.name):
        slot = structure.slots[child.weights[0][ref]] if ref in child.weights[0] else None
        if slot is None or slot.start is None or not slot.start.any():
            continue
        known = [axis for axis in slot.axes if axis.name in clues.known]
        weights = slot.start.mean(tuple(n for n, axis in enumerate(slot.axes) if axis not in known))
        weights = weights.reshape(-1, *slot.tail)[Cases(clues.filled, slice(None)).configuration(known)]
        if child.node.kind == "gaussian":
            weights = weights / clues.scales[child.name].spread[:, None]
        gram += transposed(weights) @ weights
        pull += np.einsum("rij,ri->rj", weights, clues.unexplained(child)[:, : child.node.dim])
    if not gram.any():
        return np.add.reduceat(_fresh_scores(clues, family), given.starts[:-1]) / given.lengths[:, None]
    typical = np.diagonal(gram.mean(0))
    unit = np.where(typical > 0, typical, typical.max()) ** -0.5
    gram, pull = np.add.reduceat(gram, given.starts[:-1]), np.add.reduceat(pull, given.starts[:-1])
    scores = np.linalg.solve(gram * np.outer(unit, unit) + _RIDGE * np.eye(dim), (pull * unit)[:, :, None])[:, :, 0]
    return np.asarray(
        unit * (scores + _SHAKE * min(clues.hints.attempt + 1, 5) * clues.random.normal(size=scores.shape))
    )


def _fresh_scores(clues: Clues, family: Family) -> Array:
    dim, attempt, features = family.node.dim, clues.hints.attempt, clues.features(family.name)
    if family.longest_lag and attempt == 1 and features.shape[1]:
        outputs = clues.components(features, min(features.shape[1], 2 * dim + 2))
        if (states := hankel_states(outputs, dim, clues.ahead)) is not None:
            return states
    if attempt >= (3 if family.longest_lag else 1):
        features = features * clues.random.exponential(size=features.shape[1]) ** 2
    if family.longest_lag and attempt >= 3:
        features = clues.smoothed(features, _REACHES[attempt % len(_REACHES)] - 1)
    if family.longest_lag and 0 < features.shape[1] < dim:  # a state shows itself over several rows
        features = np.hstack([clues.ahead(features, lag) for lag in range(dim + 1)])
    return clues.components(features, dim)


def _through_known_weights(clues: Clues, family: Family) -> Array | None:
    """Least squares, where the user's weights already fix what the node means."""
    maps, targets = [], []
    for child, ref in clues.children(family.name):
        if child.node.discrete or ref not in child.weights[0]:
            continue
        weight, distribution = clues.structure.slots[child.weights[0][ref]], child.node.distribution
        if weight.start is None or not weight.start.any():
            continue
        column, intercept = clues.filled.seen[child.name], clues.structure.slots[child.intercept_keys[0]]
        column = Column(distribution.domain.to_real(column.values), None) if distribution else column
        scale, offset = scale_of(column, None, False) if distribution else clues.scales[child.name], intercept.start
        centre = scale.mean
        if offset is not None:
            centre = intercept.constraint.link(offset.reshape(-1, child.node.dim).mean(0))
            centre = np.where(np.isfinite(centre), centre, _LOG_OF_ZERO)
        for other, key in zip(child.weighted, child.weight_keys, strict=True) if not distribution else ():
            if (
                other.name in clues.known
                and (start := clues.structure.slots[key].start) is not None
                and not clues.structure.nodes[other.name].discrete
            ):
                explained = clues.filled.column(other).values @ start.reshape(-1, *start.shape[-2:])[0].T
                centre = centre + explained - (explained.mean(0) if offset is None else 0.0)
        variants = weight.start.reshape(-1, *weight.tail)
        by_row = weight.key in clues.structure.row_keys  # where the first may well be zero, or tiny
        maps.append(variants[np.abs(variants).sum((1, 2)).argmax() if by_row else 0] / scale.spread[:, None])
        targets.append(clues.ahead((column.values - centre) / scale.spread, ref.lag))
    if not maps:
        return None
    scores = np.hstack(targets) @ np.linalg.pinv(np.vstack(maps)).T
    unseen = ~np.vstack(maps).any(0)
    size = scale_of(Column(scores[:, ~unseen], None), clues.given.weights, clues.structure.temporal).step.mean()
    scores[:, unseen] = 0.3 * size * clues.random.standard_normal((len(scores), unseen.sum()))
    return scores


def as_sources(clues: Clues, family: Family, scores: Array) -> Array:
    """For a nonlinear root, the turn of the scores that makes them independent."""
    source, node = clues.structure.source, family.node
    moments = independent_entries(source, node.name) if source and node.links and not node.is_function else None
    if moments is None or any(slot.start is not None for slot in outgoing(clues.structure, node.name)):
        return scores
    each = [SourceDensity(node.name, link, *prior) for link, prior in zip(node.links, moments, strict=True)]
    if not all(density.is_invertible for density in each) or len(scores) <= node.dim:
        return scores
    scores, sources = independent_scores(scores, clues.weights, each)
    clues.links[node.name] = tuple(density.link for density in sources.each)
    return scores
