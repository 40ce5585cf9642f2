"""The M step of generalised linear families: closed forms where there are any, and then Newton's method in the links
(iteratively reweighted least squares). Each step is shortened until it raises the expected log density.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints, Mask, diagonals, divided, log, transposed
from gmengine.distributions import Distribution
from gmengine.distributions.blame import blamed
from gmengine.errors import DataError, listing
from gmengine.families.coefficients import NO_DATA
from gmengine.families.outcomes import OutcomeSums
from gmengine.families.predictor import Predictor
from gmengine.families.solving import solve_in_blocks
from gmengine.graph.structure import Structure, Values
from gmengine.threads import one_blas_thread

Bounds = Mapping[str, tuple[Array, Array]]  # on the links of parameters that could run off

_LONGEST_MOVE = 5.0  # of any logarithm in one step, where the data are separable or all zero
_NEAR_THE_END = 680.0  # of the floats, as a logarithm
_LAST_GAIN = 1e-3  # after a step that gains this share of the whole, Newton's method has next to nothing left
_FAINT = 1e-5  # a parent whose range is this share of its size passes for a constant


@dataclass(frozen=True)
class Unknowns:
    """A number for the link of each entry that can move."""

    structure: Structure
    numbers: dict[str, Ints]  # by tie; -1 where the entry stays
    count: int

    @staticmethod
    def of(structure: Structure, statistics: Sequence[OutcomeSums], values: Values) -> "Unknowns":
        numbers, count = {}, 0
        for slot in (slot for sums in statistics for slot in sums.predictor.slots if slot.learnt):
            if slot.tie not in numbers:
                free = slot.parameter.movable(values[slot.key])
                numbers[slot.tie] = np.where(free, count + np.cumsum(free).reshape(free.shape) - 1, -1)
                count += int(free.sum())
        return Unknowns(structure, numbers, count)

    def within(self, predictor: Predictor) -> Ints:
        """The unknown behind each entry of B."""
        unknown = np.full((predictor.count, predictor.family.node.dim, predictor.width), -1)
        for equation in predictor.equations:
            for key, columns in equation.coefficients.items():
                slot, block = self.structure.slots[key], unknown[equation.variants, :, columns]
                if slot.learnt:
                    block[:] = self.structure.spread(self.numbers[slot.tie], slot.axes, equation.switches).reshape(
                        block.shape
                    )
        return unknown

    def moved(self, values: Values, change: Array, bounds: Bounds) -> Values:
        new = {}
        for tie, numbers in self.numbers.items():
            parameter = self.structure.parameters[tie]
            link = parameter.constraint.link(values[tie]) + np.append(change, 0.0)[numbers]
            value = parameter.constraint.inverse_link(np.clip(link, *bounds.get(tie, parameter.constraint.link_range)))
            new[tie] = np.where(numbers >= 0, parameter.updated(value, values[tie]), values[tie])
        return self.structure.with_parameters(values, new)

    def matrix(self, predictor: Predictor, blocks: Array) -> Any:
        """Sparse and by the unknowns, from a matrix for each entry of each variant, or one for all its entries."""
        unknown = self.within(predictor)
        if blocks.ndim == 4:
            return self._sparse(unknown[..., None], unknown[:, :, None], blocks)
        return self._sparse(unknown[..., None, None], unknown[:, None, None], blocks)

    def derivatives(self, statistics: Sequence[OutcomeSums], values: Values) -> tuple[Array, Any]:
        """The gradient and the sparse curvature, with the priors."""
        gradient, terms = np.zeros(self.count + 1), []
        for sums in statistics:
            (by_entry, blocks), unknown = sums.derivatives(values), self.within(sums.predictor)
            gradient += np.bincount(1 + unknown.ravel(), by_entry.ravel(), self.count + 1)
            is_concave = sums.predictor.family.is_log_linear
            terms.append(self.matrix(sums.predictor, blocks if is_concave else _uphill(blocks, unknown >= 0)))
        for tie, numbers in self.numbers.items():
            if (parameter := self.structure.parameters[tie]).prior:
                slope, bend = parameter.prior_derivatives(values[tie])
                gradient[1 + numbers] += slope
                terms.append(self._sparse(numbers, numbers, bend))
        gradient, curvature = gradient[1:], sum(terms[1:], terms[0])
        for tie, numbers in self.numbers.items():  # in a table with fixed entries, the free ones keep their sum
            if (parameter := self.structure.parameters[tie]).constraint.sums_to_one and not parameter.wholly_learnt:
                free, every = np.where(numbers >= 0, values[tie], 0.0), np.arange(self.count)
                shares = divided(free, free.sum(-1, keepdims=True))[..., None, :]
                jacobian = self._sparse(every, every, 1.0) - self._sparse(
                    numbers[..., None], numbers[..., None, :], shares
                )
                gradient, curvature = jacobian.T @ gradient, jacobian.T @ curvature @ jacobian
        return gradient, curvature

    def _sparse(self, *rows_columns_and_entries: Any) -> Any:
        from scipy.sparse import coo_array

        rows, columns, entries = np.broadcast_arrays(*rows_columns_and_entries)
        both = (rows >= 0) & (columns >= 0)
        return coo_array((entries[both], (rows[both], columns[both])), (self.count,) * 2).tocsr()


def solve_sparse(matrix: Any, right: Array) -> Array:
    entries = matrix.tocoo()
    return solve_in_blocks(entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data, right)


def expected_objective(structure: Structure, statistics: Sequence[OutcomeSums], values: Values) -> float:
    return sum(sums.expected_log_density(values) for sums in statistics) + structure.log_prior(values)


def maximise_outcomes(
    structure: Structure, statistics: Sequence[OutcomeSums], values: Values, steps: int, bounds: Bounds
) -> Values:
    """Values that raise the expected log density: to its maximum, given enough steps."""
    if not statistics:
        return values
    with one_blas_thread():  # the products are thin, and on a busy machine each would wait for its threads
        values = _scaled_intercepts(structure, [sums for sums in statistics if _scales(sums.predictor)], values)
        values, solved = _closed_forms(structure, statistics, values, bounds)
        unsolved = [
            sums for sums in statistics if not solved.issuperset(s.tie for s in sums.predictor.slots if s.learnt)
        ]
        return _by_newton(structure, statistics, values, steps, bounds) if unsolved else values


def _scales(predictor: Predictor) -> bool:
    return predictor.family.is_log_linear and not predictor.family.node.discrete


def _scaled_intercepts(structure: Structure, statistics: Sequence[OutcomeSums], values: Values) -> Values:
    """Iterative scaling: each strength is multiplied by the total that was seen, over the total that it predicts."""
    unknowns = Unknowns.of(structure, statistics, values)
    totals, new = np.zeros((2, unknowns.count + 1)), {}
    for sums in statistics:
        which = 1 + unknowns.within(sums.predictor)[:, :, 0]
        both = (sums.extent.totals[0], sums.expected_totals(values))
        totals += [np.bincount(which.ravel(), entries.ravel(), unknowns.count + 1) for entries in both]
    for tie, numbers in unknowns.numbers.items():
        parameter, (seen, predicted), old = structure.parameters[tie], totals[:, 1 + numbers], values[tie]
        if parameter.constraint.unlinked.is_real:
            continue
        if parameter.prior:
            counts, rows = parameter.prior.pseudo_data(parameter.shape)
            seen, predicted = seen + counts, predicted + rows * parameter.constraint.natural(old)
        ratio = np.where(numbers >= 0, divided(seen, predicted, 1e-290, 1.0), 1.0)
        new[tie] = old + log(ratio) if parameter.constraint.is_real else old * ratio
    return structure.with_parameters(values, new)


def _closed_forms(
    structure: Structure, statistics: Sequence[OutcomeSums], values: Values, bounds: Bounds
) -> tuple[Values, set[str]]:
    """The values after each distribution's own M step, where that applies; and the parameters that are now at their
    best, given that nothing else moves."""
    new, solved = dict[str, Array](), set[str]()
    for predictor in {sums.predictor.family.name: sums.predictor for sums in statistics}.values():
        family, distribution = predictor.family, predictor.family.node.distribution
        if _scales(predictor):
            solved.update(slot.tie for slot in predictor.slots if slot.key not in family.weight_keys)
        elif distribution and not family.weighted:
            new |= _closed_form(
                [sums for sums in statistics if sums.predictor.family.name == family.name], values, bounds
            )
    return structure.with_parameters(values, new), solved | new.keys()


def _closed_form(statistics: Sequence[OutcomeSums], values: Values, bounds: Bounds) -> dict[str, Array]:
    """For one node with no weights. It applies where each variant has all its parameters to itself."""
    predictor, extent = statistics[0].predictor, reduce(add, (sums.extent for sums in statistics))
    structure, law = predictor.structure, predictor.family.node.distribution
    assert law is not None
    new: dict[str, Array] = {}
    for equation in predictor.equations:
        slots = [structure.slots[key] for key in equation.coefficients]
        counts = extent.squares[equation.variants, :, 0, 0]
        if not all(structure.is_unconstrained(slot.key) and slot.axes == equation.switches for slot in slots):
            continue
        old = {name: values[slot.key].reshape(-1, *slot.tail) for name, slot in zip(law.parameters, slots, strict=True)}
        with blamed(law, predictor.family.name, "maximise"):
            best = (
                law.maximise(*(extent.totals[:, equation.variants] / counts)) if law.has_sufficient_statistics else None
            )
            if best is None and type(law).improve is not Distribution.improve:
                gradient = reduce(add, (sums.gradient(values) for sums in statistics))[equation.variants]
                best = law.improve(*(gradient[:, :, span.start] / counts for span in predictor.links), **old)
            if not best:
                continue
            for name, slot in zip(law.parameters, slots, strict=True):
                link = slot.constraint.link(slot.constraint.nearest(best[name], old[name])).reshape(slot.shape)
                link = np.clip(link, *bounds.get(slot.tie, slot.constraint.link_range))
                has_data = (counts > NO_DATA).reshape(*slot.shape[: len(slot.axes) + 1], *[1] * len(slot.tail[1:]))
                new[slot.tie] = np.where(
                    has_data & ~np.isnan(link), slot.constraint.inverse_link(link), values[slot.key]
                )
    return new


def _by_newton(
    structure: Structure, statistics: Sequence[OutcomeSums], values: Values, steps: int, bounds: Bounds
) -> Values:
    unknowns = Unknowns.of(structure, statistics, values)
    start = objective = expected_objective(structure, statistics, values)
    for _ in range(steps):
        change, promise = _newton_step(unknowns, statistics, values, bounds)
        length, noise = 1.0, 1e-14 * (abs(objective) + 1)
        while promise * length > noise:
            new = unknowns.moved(values, length * change, bounds)
            if objective < (trial := expected_objective(structure, statistics, new)) < np.inf:
                break
            length /= 3
        if not promise * length > noise:
            break
        values, objective = new, trial
        if promise < _LAST_GAIN * (objective - start):
            break
    for sums in statistics:
        _require_room(sums, unknowns, values)
    return values


def _newton_step(
    unknowns: Unknowns, statistics: Sequence[OutcomeSums], values: Values, bounds: Bounds
) -> tuple[Array, float]:
    """The step, and the gain that its slope promises. An entry that presses on its bound stays there."""
    gradient, curvature = unknowns.derivatives(statistics, values)
    moves = np.ones(unknowns.count + 1, bool)
    for tie in bounds.keys() & unknowns.numbers.keys():
        link, numbers = unknowns.structure.parameters[tie].constraint.link(values[tie]), unknowns.numbers[tie]
        moves[numbers] = (
            np.where(np.append(gradient, 0.0)[numbers] < 0, link - bounds[tie][0], bounds[tie][1] - link) > 1e-9
        )
    if not (moves := moves[:-1]).all():
        gradient, curvature = gradient * moves, curvature * moves * moves[:, None]
    change = solve_sparse(curvature, gradient)
    longest = max(_largest_move(sums, np.append(change, 0.0)[unknowns.within(sums.predictor)]) for sums in statistics)
    change *= _LONGEST_MOVE / max(longest, _LONGEST_MOVE)
    return change, float(gradient @ change)


def _uphill(curvature: Array, moves: Mask) -> Array:
    """Where a density is not concave, Newton's step would go downhill along some direction. Those are turned round."""
    curvature = curvature * moves[..., None] * moves[..., None, :]
    size = np.sqrt(np.abs(diagonals(curvature)))
    unit = size[..., None] * size[..., None, :]
    bends, directions = np.linalg.eigh(np.nan_to_num(divided(curvature, unit, 1e-280)))
    return curvature - 2 * unit * ((directions * np.minimum(bends, 0.0)[..., None, :]) @ transposed(directions))


def _largest_move(sums: OutcomeSums, change: Array) -> float:
    """The root mean square change in a logarithmic link, in the variant and entry where it is largest."""
    predictor, squares, largest = sums.predictor, sums.extent.squares, 0.0
    for span in (span for span in predictor.links if predictor.acts_through_exp[span.start]):
        moves = np.einsum("vdi,vdij,vdj->vd", change[:, :, span], squares[:, :, span, span], change[:, :, span])
        largest = max(largest, (moves / np.maximum(squares[:, :, 0, 0], 1e-300)).max(initial=0.0))
    return float(np.sqrt(largest))


def _require_room(sums: OutcomeSums, unknowns: Unknowns, values: Values) -> None:
    """Parents far from zero push a softmax's table to the end of the floats, where it sticks. Farther still, Newton's
    method cannot tell their weights from an intercept, and leaves them where they are."""
    predictor, family, extent = sums.predictor, sums.predictor.family, sums.extent
    learnt = unknowns.within(predictor) >= 0
    extreme = learnt[:, :, 0] & (np.abs(predictor.coefficients(values)[:, :, 0]) > _NEAR_THE_END)
    weighed = np.zeros(learnt.shape[::2], bool)
    for span in predictor.weighted_links.values():
        weighed[:, span] = (learnt[:, :, span] & learnt[:, :, span][:, :, :1]).any(1)
    low, high = extent.low.min(0, initial=np.inf, where=weighed), extent.high.max(0, initial=-np.inf, where=weighed)
    is_faint = (high - low > 1e-13 * np.abs(high)) & (high - low < _FAINT * np.abs(high))
    if is_faint.any() or (family.node.discrete and extent.totals[0][extreme].sum() > 0.5):
        raise DataError(
            f"The {next(iter(family.node.intercepts))} of {family.name!r} would have to pass the range of floating "
            f"point to make up for how far {listing(map(str, dict.fromkeys(family.weighted)))} lies from zero. "
            "Subtract the mean from those values. If they separate the outcomes, also give the weights a prior."
        )
